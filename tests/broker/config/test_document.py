import random
import re

import pytest
import yaml

from commonpool import _config as config
from commonpool._config import document
from commonpool._inputs.errors import InputError
from tests.broker.config.test_pools import SAMPLE, fault, parse

POOL = "{policy: level, resources: {a: 1}}"


@pytest.fixture(params=["default", "without libyaml"])
def _either_parser(request, monkeypatch):
    if request.param != "default":
        monkeypatch.setattr(document, "_LOADER", yaml.SafeLoader)


pytestmark = pytest.mark.usefixtures("_either_parser")


def test_names_stay_as_written():
    names = ["no", "false", "010", "8", "1e3", "null", "~", "12:30", "2024-01-01", "池"]
    assert list(parse("pools:\n" + "".join(f"  {name}: {POOL}\n" for name in names))) == names


def test_a_comma_inside_braces_does_not_cut_a_number():
    text = "# é池\npools: {p: {policy: level, resources: {a: 1,000/s, b: 2,000,000,c: 3,4: 5}}}"
    found = {resource.name: resource.capacity for resource in parse(text)["p"].resources}
    assert found == {"a": 1000, "b": 2_000_000, "c": 3, "4": 5}


def test_own_keys_win_over_merged_ones_and_earlier_merges_over_later():
    pools = parse(
        "---\npools:\n"
        "  a: &a {policy: level, resources: {x: 1}, lease: 1s, round: 1s}\n"
        "  b: &b {policy: aimd, resources: {x: 2}, burst: 2s}\n"
        "  c: {round: 3s, <<: [*a, *b]}\n---\n"
    )
    merged = pools["c"]
    assert (merged.policy, merged.lease, merged.burst, merged.round) == ("level", 1, 2, 3)


def chain(first, link, length):
    return f"a0: &a0 {first}\n" + "".join(
        f"a{n + 1}: &a{n + 1} {link.replace('*', f'*a{n}')}\n" for n in range(length)
    )


REFUSED = {
    "empty": ("# nothing\n", ":1: the file is empty"),
    "two documents": ("a: 1\n---\nb: 2\n", ":3: a second YAML document"),
    "duplicate": (f"pools:\n  a: {POOL}\n  'a': {POOL}\n", ":3: pools.a: is already set on line 2"),
    "tab": ("pools:\n\ta: 1\n", ":2: not valid YAML .* indent with spaces, not tabs"),
    "no-break space": ("pools:\n\xa0\xa0a: 1\n", r':2: "\\xa0" only looks like a space'),
    "control": ("pools:\n  a\x1b: 1\n", r':2: "\\x1b" is a control character'),
    "unclosed": ("pools:\n  a: {policy: level\n", ":2: not valid YAML .* from line 2"),
    "indentation": ("pools:\n    a: 1\n  b: 2\n", ":3: not valid YAML .* check the indentation"),
    "escape": ('pools: "\\UFFFFFFFF"\n', "(:1)?: not valid YAML"),
    "fence": ("```yaml\npools:\n```\n", ":1: not valid YAML .* remove the Markdown fence"),
    "no-break space after a key": ("# a:\xa0b\npools:\xa0{}\n", ":2: .* only looks like a space"),
    "template": ("pools: {{ pools }}\n", ":1: pools: a key is a list or mapping"),
    "tag": ("pools: !!python/name:int ''\n", ":1: the tag .* is not supported"),
    "unknown alias": ("pools: *a\n", r":1: the alias \*a names no finished value"),
    "cycle": ("pools: &a {<<: *a}\n", r":1: the alias \*a names no finished value"),
    "alias bomb": (chain("x", "[*, *, *, *, *, *, *, *, *, *]", 20), ":7: .* over 250,000 values"),
    "merge chain": (chain("{}", "{<<: *}", 600), ":32: values nest more than 32 deep"),
    "deep": ("- " * 100_000, ":1: values nest more than 32 deep"),
    "deep brackets": ("[" * 200, ":1: values nest more than 32 deep"),
    "huge": ("#" * (4 * 2**20 + 1), ": the file is over the limit of 4 MiB"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(case):
    text, pattern = REFUSED[case]
    assert re.match(r"pools\.yaml" + pattern, fault(text))


@pytest.mark.parametrize(("name", "cause"), [("absent", "No such file"), (".", "Is a directory")])
def test_a_file_that_cannot_be_read(tmp_path, name, cause):
    with pytest.raises(InputError, match=f"cannot be read \\({cause}"):
        config.load(tmp_path / name)


def test_a_slip_of_the_hand_never_gives_a_traceback():
    rng = random.Random(0)
    messages = []
    for _ in range(60):
        at = rng.randrange(len(SAMPLE))
        try:
            parse(
                SAMPLE[:at] + rng.choice("{}[]:,&*!'\"-?|\n\t #0") + SAMPLE[at + rng.randrange(3) :]
            )
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > 30
    assert [m for m in messages if not re.fullmatch(r"pools\.yaml:\d+: .+; .+", m)] == []
