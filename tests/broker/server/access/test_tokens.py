import os

import pytest

from commonpool._inputs.errors import InputError
from commonpool_broker.server.access.tokens import Identity, TokenSources, digest, parse_tokens

ONE, TWO, THREE = (f"secret-{word}-0123456789+/==" for word in ("one", "two", "three"))


def keyring(**sources):
    return parse_tokens(TokenSources(**sources).read())


def owners(**by_token):
    return {digest(token): Identity(owner) for token, owner in by_token.items()}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding, end):
    lines = ["# since May", f" {ONE}\t", "", f"#{THREE}", TWO]
    (tmp_path / "größe").write_bytes(end.join(lines).encode(encoding))
    assert keyring(directory=tmp_path) == owners(**{ONE: "größe", TWO: "größe"})


def test_a_mounted_secret_is_read_and_an_editors_copies_are_not(tmp_path):
    (tmp_path / "..2026").mkdir()
    (tmp_path / "..2026" / "a").write_text(ONE)
    (tmp_path / "..data").symlink_to("..2026")
    (tmp_path / "a").symlink_to("..data/a")
    (tmp_path / "folder").mkdir()
    for copy in ("a~", "#a#", ".a.swp"):
        (tmp_path / copy).write_text(TWO)
    assert keyring(directory=tmp_path) == owners(**{ONE: "a"})


def test_variables_are_read_and_stay_out_of_sight():
    sources = {"pairs": f" a = {ONE},\r\nb={TWO}\r\n,", "admin": THREE}
    assert keyring(**sources) == owners(**{ONE: "a", TWO: "b", THREE: None})
    assert "secret" not in repr(TokenSources(**sources))


@pytest.mark.parametrize(
    ("sources", "cause"),
    [
        ({"pairs": "secret-with-no-tenant"}, "write TENANT=TOKEN"),
        ({"pairs": ONE}, "write TENANT=TOKEN"),
        ({"pairs": f"{ONE.rstrip('=')}=a"}, "16 to 1024"),
        ({"pairs": f"={ONE}"}, "name is empty"),
        ({"pairs": f"{'n' * 129}={ONE}"}, "longer than 128"),
        ({"pairs": f"a={ONE},b={ONE}"}, 'also that of tenant "a"'),
        ({"pairs": f"a={ONE}", "admin": ONE}, "also the admin's"),
        ({"pairs": f"a=#{ONE}"}, "may not begin with #"),
        ({"admin": "secret-15-chars"}, "16 to 1024"),
        ({"admin": "secret" + "x" * 1019}, "16 to 1024"),
        ({"admin": f"Bearer {ONE}"}, "one word"),
        ({"admin": f"{ONE}é"}, "ASCII"),
    ],
)
def test_a_bad_token_is_refused_without_being_repeated(sources, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        keyring(**sources)
    assert "secret" not in str(refusal.value)


def test_a_bad_file_is_named(tmp_path):
    (tmp_path / "a").write_text(f"{ONE}\nshort\n")
    os.mkfifo(tmp_path / "pipe")
    for sources, cause in (
        ({"directory": tmp_path}, "/a:2: a token is one word"),
        ({"directory": tmp_path / "a"}, "/a: cannot list the token folder"),
        ({"admin_file": tmp_path / "missing"}, r"/missing: cannot be read \(No such file"),
        ({"admin_file": tmp_path / "pipe"}, "/pipe: is a pipe"),
    ):
        with pytest.raises(InputError, match=cause):
            keyring(**sources)
