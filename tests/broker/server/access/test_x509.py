"""The reader of names, against certificates that another library wrote."""

import contextlib
import random

import pytest

from commonpool_broker.server.access import x509
from tests.certificates import Authority

NAMES = {
    "cn": ["büro, a+b", "second"],
    "dns": ["A.example", "ops\0x"],
    "uri": ["spiffe://example/" + "long" * 100],
}


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ca"))


def der(pair):
    return x509.from_pem(pair.cert.read_bytes())


@pytest.mark.parametrize("kinds", [("cn",), ("dns",), ("uri",), ("dns", "uri"), tuple(NAMES)])
def test_each_kind_is_read_whole_and_apart(authority, kinds):
    given = {kind: NAMES[kind] for kind in kinds}
    certificate = der(authority.issue_named("a", **given))
    for kind in x509.KINDS:
        assert x509.names(certificate, kind) == given.get(kind, [])


def test_addresses_other_attributes_and_repeats_are_not_names(authority):
    hosts = ("a.example", "127.0.0.1", "me@a.example", "a.example")
    certificate = der(authority.issue("a", hosts))
    assert [x509.names(certificate, kind) for kind in x509.KINDS] == [[], ["a.example"], []]


@pytest.mark.parametrize(
    ("tag", "encoding", "name"),
    [
        (0x13, "ascii", "checkout"),
        (0x14, "latin-1", "bürohaus"),
        (0x1C, "utf-32-be", "店a"),
        (0x1E, "utf-16-be", "店abc"),
    ],
)
def test_older_string_types_are_read(authority, tag, encoding, name):
    certificate = der(authority.issue_named("a", cn=["12345678"]))
    changed = certificate.replace(b"\x0c\x0812345678", bytes([tag, 8]) + name.encode(encoding))
    assert x509.names(changed, "cn") == [name]


def test_the_first_certificate_of_a_file_is_taken(authority):
    pair = authority.issue_named("a", cn=["leaf"])
    text = pair.key.read_bytes() + pair.cert.read_bytes() + authority.path.read_bytes()
    assert x509.names(x509.from_pem(text.replace(b"\n", b"\r\n")), "cn") == ["leaf"]
    with pytest.raises(ValueError, match="no PEM certificate"):
        x509.from_pem(pair.key.read_bytes())


@pytest.mark.parametrize("kind", x509.KINDS)
def test_damage_raises_only_value_errors(authority, kind):
    certificate, rng = der(authority.issue_named("a", **NAMES)), random.Random(0)
    for at in range(len(certificate)):
        with pytest.raises(ValueError):  # noqa: PT011
            x509.names(certificate[:at], kind)
        for byte in (0, 0x80, 0xFF, rng.randrange(256)):
            with contextlib.suppress(ValueError):
                x509.names(certificate[:at] + bytes([byte]) + certificate[at + 1 :], kind)
