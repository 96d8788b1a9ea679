import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from commonpool._inputs.errors import InputError
from commonpool._inputs.text import decode, printable, quote, suggest


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_saved_forms_give_the_same_text(encoding, ending, mark):
    data = f"{mark}café: 1{ending}池: 2{ending}".encode(encoding)
    assert decode(data, "f") == "café: 1\n池: 2\n"


@pytest.mark.parametrize("data", ["a".encode("utf-32"), "\ufeff\ufeffa".encode(), b"a\x1a"])
def test_rarer_saved_forms(data):
    assert decode(data, "f") == "a"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\r\nb\r\ncafé\r\n".encode("cp1252"), "f:3: byte 0xe9 is not UTF-8 text; save"),
        ("a\nb".encode("utf-16")[:-1], "f:2: byte 0x62 is not UTF-16-LE text; save"),
        (b"first line\nsecond \0 line", "f:2: a zero byte is not text; save"),
    ],
)
def test_what_is_not_text_is_located(data, message):
    with pytest.raises(InputError, match=message):
        decode(data, "f")


def test_printable_escapes_only_what_a_terminal_would_act_on():
    assert printable("é 池 \x1b[2J\n\u202e\udc80") == r"é 池 \x1b[2J\n\u202e\udc80"


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 0x2FFF).map(chr)).map("".join))
def test_printable_is_always_one_printable_line(text):
    assert printable(text).isprintable()


def test_quotes_and_suggestions_stay_short():
    assert quote("x" * 10_000) == '"' + "x" * 60 + '..."'
    assert suggest("LEESE", ["round", "lease"]) == 'did you mean "lease"?'
    assert suggest("zzz", ["round", "lease"]) == "use one of round, lease"
    assert suggest("zzz", [str(n) for n in range(99)]).endswith(" 10, 11, ...")
