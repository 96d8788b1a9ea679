"""Reading descriptor rules from a pool and from envoyproxy/ratelimit's files, and matching them."""

import json
import random
import re

import pytest

from commonpool import _config as config
from commonpool._inputs import limits
from commonpool._inputs.errors import InputError
from commonpool._model.descriptors import DescriptorRule, RuleLimit, RuleTree
from commonpool_broker.cli import main
from commonpool_broker.server.local.key_text import entries_of, key_of_entries
from commonpool_broker.server.rule_files import RuleFolder
from tests.broker.config import cases

RULE = "domain: d\ndescriptors:\n  - key: k\n"
LIMIT = f"{RULE}    rate_limit:\n      unit: day\n      requests_per_unit: 5\n"


@pytest.fixture
def load(tmp_path):
    def load(*texts, pools="", merges=False):
        for name, text in zip("abc", texts, strict=False):
            (tmp_path / f"{name}.yaml").write_bytes(
                text if isinstance(text, bytes) else text.encode()
            )
        folder = RuleFolder(tmp_path, merges)
        return folder.add_to(config.parse(pools.encode(), "pools") if pools else {}, folder.read())

    return load


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("descriptors: []", 1, 'the key "domain" is missing'),
        ("domain: [", 1, "not valid YAML"),
        ("7: d", 1, "unknown key"),
        (f"domain: {'d' * 129}", 1, "longer than 128"),
        ("domain: d\ndescriptors:\n  - k", 3, "is not a mapping"),
        ("domain: d\ndescriptors:\n  - value: v", 3, 'the key "key" is missing'),
        (f"{RULE}  - key: k", 4, "a.yaml:3; keep only one"),
        (f"{RULE}    rate_limt:", 4, 'did you mean "rate_limit"?'),
        (f"{RULE}    as: tenant", 4, "unknown key"),
        (f"{RULE}    share_threshold: true", 4, "needs a value with a wildcard"),
        (
            f"{RULE}    shadow_mode: perhaps\n    rate_limit: {{unlimited: true}}",
            4,
            "true or false",
        ),
        (f"{RULE}    metadata: [1]", 4, "is not a mapping"),
        (f"{RULE}    metadata: {{since: 2020-01-01}}", 4, "put that in quotes"),
        (f"{RULE}    rate_limit: {{requests_per_unit: 5}}", 4, "has no unit"),
        (LIMIT.replace("day", "fortnight"), 5, "is not a unit"),
        (f"{LIMIT}      unlimited: true", 5, 'does not go with "unlimited: true"'),
        (LIMIT.replace("5", "4294967296"), 6, "is not a whole number from 0 to 4294967295"),
        (LIMIT.replace("5", "1,000"), 6, "write only digits"),
        (LIMIT.replace("5", "2.5"), 6, "is not a whole number"),
        (f"{LIMIT}      replaces: [name: '']", 7, 'the key "name" is missing'),
        (f"{LIMIT}      name: n\n      replaces: [name: n]", 8, "this limit's own name"),
    ],
    ids=lambda each: str(each)[-30:],
)
def test_an_error_has_the_file_the_line_and_the_cause(load, text, line, cause):
    with pytest.raises(InputError, match=f"a.yaml:{line}:.*{re.escape(cause)}"):
        load(text)


@pytest.mark.parametrize(
    "text",
    [
        LIMIT.replace("day", "DAY"),
        LIMIT.replace("5", "0x5"),
        LIMIT.replace("5", "'5'"),
        LIMIT.replace("\n", "\r\n").encode("utf-8-sig"),
        LIMIT.encode("utf-16"),
        f"---\n{LIMIT}    value:\n    descriptors:\n    shadow_mode: no\n      ",
        f"{LIMIT}    value: ~",
    ],
)
def test_a_file_may_be_written_and_saved_in_other_ways(load, text):
    loaded = load(text)
    assert loaded.pools["d"].descriptors == RuleTree(
        [DescriptorRule("k", limit=RuleLimit(5, "day"))]
    )
    assert loaded.warnings == ()


def test_a_value_stays_the_text_that_was_written(load):
    values = ["true", "010", "1.10", "no", "10.0.0.1"]
    text = RULE + "".join(f"  - {{key: k, value: {value}}}\n" for value in values)
    assert [rule.value for rule in load(text).pools["d"].descriptors.rules] == ["", *values]


def test_what_that_project_passes_over_is_accepted_with_a_warning(load, tmp_path):
    (tmp_path / "README.md").write_text("# Rules")
    (tmp_path / "..data").mkdir()
    loaded = load(f"{LIMIT}      shadow_mode: true\n")
    assert not loaded.pools["d"].descriptors.rules[0].limit.is_shadow
    assert [re.sub(".*/", "", warning)[:68] for warning in loaded.warnings] == [
        "README.md: is not a .yaml or .yml file, so it is not read",
        "ratelimit; check its indentation",
    ]
    assert "a.yaml:7: descriptors[0].rate_limit.shadow_mode: has no effect" in loaded.warnings[1]


def test_two_files_have_one_domain_only_if_they_are_merged(load):
    other = RULE.replace("key: k", "key: j")
    with pytest.raises(InputError, match=r"b.yaml:1: .* domain of .*a.yaml; .*-merge-domains"):
        load(RULE, other)
    assert [rule.key for rule in load(RULE, other, merges=True).pools["d"].descriptors.rules] == [
        "k",
        "j",
    ]
    with pytest.raises(InputError, match=r"b.yaml:3: .* already at .*a.yaml:3"):
        load(RULE, RULE, merges=True)


@pytest.mark.parametrize(
    ("pool", "cause"),
    [
        ("policy: binary, resources: {a: 1}", "rules need the reserve"),
        ("resources: {a: 1/s}, descriptors: []", "keep its rules in one place"),
    ],
)
def test_a_pool_of_the_same_name_must_be_able_to_take_the_rules(load, pool, cause):
    with pytest.raises(InputError, match=f"a.yaml:1: .*{cause}"):
        load(RULE, pools=f"pools: {{d: {{{pool}}}}}")


@pytest.mark.parametrize(
    ("pool", "cause"),
    [
        (cases.rules("{key: k, plan: pro}"), "the pool has no plans"),
        (cases.rules("{key: k, resource: cpu}"), "use one of calls"),
        (cases.rules("{key: k, as: tenant, tenant: a}"), 'does not go with "as: tenant"'),
        (cases.rules("{key: k, tenant: b}") + ", allow: [a]", "is not in the pool's allow"),
        (cases.rules("{key: k}") + ", enforce: soft", "rules need the reserve"),
    ],
)
def test_a_pool_s_rule_names_only_what_the_pool_has(pool, cause):
    with pytest.raises(InputError, match=cause):
        config.parse(cases.file(pool).encode(), "pools")


def nested(depth):
    return [{"key": "k", "descriptors": nested(depth - 1)}] if depth else []


def test_the_stated_limits_hold(load, tmp_path):
    def file(rules):
        return json.dumps({"domain": "d", "descriptors": rules})

    assert load(file(nested(limits.RULE_DEPTH)))
    bomb = "domain: d\ndescriptors:\n  - &r0 {key: k}\n" + "".join(
        f"  - &r{n} {{key: k{n}, descriptors: [{', '.join([f'*r{n - 1}'] * 9)}]}}\n"
        for n in range(1, 9)
    )
    many = [{"key": "a", "descriptors": [{"key": f"k{n}"} for n in range(limits.RULES_PER_POOL)]}]
    for texts, cause in [
        ([file(nested(limits.RULE_DEPTH + 1))], "rules nest more than 12 deep"),
        (["[" * 50 + "]" * 50], "values nest more than 32 deep"),
        ([bomb], "over 250,000 values"),
        ([file(many)], "past the limit of 20,000 rules"),
        (["#" * (5 << 20)], "over the limit of 4 MiB"),
        (["#" * (3 << 20)] * 3, "over the limit of 8 MiB in all"),
    ]:
        with pytest.raises(InputError, match=cause):
            load(*texts)
    for number in range(limits.RULE_FILES):
        (tmp_path / f"{number}.yaml").touch()
    with pytest.raises(InputError, match="has over 1,000 files"):
        load()


def test_a_folder_with_no_rules_is_refused(load, tmp_path):
    with pytest.raises(InputError, match=r"has no \.yaml file"):
        load()
    with pytest.raises(InputError, match="cannot be read"):
        RuleFolder(tmp_path / "none", False).read()


def test_check_shows_the_rules_of_both_kinds_of_file(load, tmp_path, capsys):
    load(LIMIT)
    pool = (
        "resources: {n: {capacity: 9/s, per_key: 5/min}}, descriptors: [{key: route, value: all}]"
    )
    (pools := tmp_path / ".pools").write_text(cases.file(pool))
    assert main(["check", str(pools), "--ratelimit-config", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "    rule k=*: 5 in each day\n" in printed
    assert (
        "warning: all requests under the rule route=all share one per_key limit of 5/min" in printed
    )
    assert main(["check", "--json", "--ratelimit-config", str(tmp_path)]) == 0
    [rule] = json.loads(capsys.readouterr().out)["pools"][0]["rules"]
    assert (rule["entries"], rule["requests_per_unit"]) == ([{"key": "k", "value": None}], 5)
    assert (main(["check"]), "nothing to check" in capsys.readouterr().err) == (2, True)


def test_a_value_picks_the_rule_that_a_scan_with_regular_expressions_does():
    rng = random.Random(0)

    def text(letters):
        return "".join(rng.choices(letters, k=rng.randrange(6)))

    for _ in range(300):
        values = list(dict.fromkeys(text("ab*") for _ in range(8)))
        tree = RuleTree(DescriptorRule("k", value) for value in values)
        for value in (text("ab") for _ in range(20)):
            fitting = [v for v in values if "*" in v and re.fullmatch(v.replace("*", ".*"), value)]
            expected = [value] * (value in values and value != "") + fitting + [""] * ("" in values)
            assert [rule.value for rule in tree.match([("k", value)])] == expected[:1]


def test_matching_never_goes_back():
    below = RuleTree([DescriptorRule("b")])
    tree = RuleTree([DescriptorRule("a", "1"), DescriptorRule("a", below=below)])
    assert len(tree.match([("a", "2"), ("b", "x")])) == 2
    assert tree.match([("a", "1"), ("b", "x")]) == []


def test_a_key_gives_its_entries_back():
    rng = random.Random(0)
    letters = ["a", "\\", ",", "=", "x", "e9", "é", "\udcff", "\n"]
    for _ in range(2000):
        texts = ["".join(rng.choices(letters, k=rng.randrange(5))) for _ in range(4)]
        entries = [(texts[0], texts[1]), (texts[2], texts[3])]
        assert entries_of(key_of_entries(entries)) == entries
    assert entries_of("customer-42") == []


@pytest.mark.parametrize(
    ("rule", "fault"),
    [
        ("{key: a, shadow_mode: true, descriptors: [{key: b}]}", "nor on the rules below it"),
        (
            "{key: a, rate_limit: {unlimited: true, replaces: [{name: typo}]}}",
            'no limit is named "typo"',
        ),
    ],
)
def test_a_setting_with_no_effect_is_a_warning_in_a_file_and_an_error_in_a_pool(
    load, tmp_path, capsys, rule, fault
):
    [warning] = load(f"domain: d\ndescriptors: [{rule}]").warnings
    assert fault in warning
    (pools := tmp_path / ".pools").write_text(
        cases.file(f"resources: {{n: 9/s}}, descriptors: [{rule}]")
    )
    assert (main(["check", str(pools)]), fault in capsys.readouterr().err) == (2, True)


def test_rule_files_in_place_of_a_pools_file_point_to_the_flag(load, tmp_path, capsys):
    load(LIMIT)
    for path in (tmp_path, tmp_path / "a.yaml"):
        assert main(["check", str(path)]) == 2
        assert "--ratelimit-config" in capsys.readouterr().err
