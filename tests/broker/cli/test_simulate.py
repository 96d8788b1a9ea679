import json
import re
from pathlib import Path

import pytest

from commonpool_broker.cli import main
from tests.live import command

POOL = "pool: {policy: level, resources: {cpu: 60, calls: 10/s}}\n"


@pytest.fixture
def simulate(tmp_path, capsys, monkeypatch):
    """Gives the JSON for a scenario's text, or the error."""
    monkeypatch.chdir(tmp_path)

    def run(text, *flags):
        Path("s.yaml").write_text(text, encoding="utf-8")
        status = main(["simulate", "s.yaml", "--json", *flags])
        printed = capsys.readouterr()
        assert status in (0, 2)
        return printed.err if status else json.loads(printed.out)

    return run


def test_the_papers_divisible_experiment():
    done = command("simulate", "paper-divisible", "--seed", 1, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    found = json.loads(done.stdout)
    assert (found["rounds"], found["agents"]) == (10_000, 60)
    assert 0.01 < found["error"] <= 0.035
    assert 0.95 < found["cost_ratio"] < 1
    assert 1.05 < found["resources"]["r1"]["peak"] < 1.1
    assert 3000 < found["resources"]["r1"]["rounds_over"] < 5500


def test_the_papers_binary_experiment_as_text_and_a_picture(tmp_path, capsys):
    assert main(["simulate", "paper-binary", "--rounds=50", f"--plot={tmp_path}/p.svg"]) == 0
    assert "binary, soft, 900 agents, 50 rounds" in capsys.readouterr().out
    picture = (tmp_path / "p.svg").read_text()
    for title in ("Averages against", "Marginal costs", "Cost ratio", "Totals against"):
        assert title in picture


def test_the_example_in_the_docs(simulate):
    docs = (Path(__file__).parents[3] / "docs/guides/simulation.md").read_text(encoding="utf-8")
    found = simulate(re.search(r"```yaml\n(.*?)```", docs, re.DOTALL)[1], "--plot", "p.svg")
    assert found["error"] < 0.01
    assert found["members"]["web"]["average"]["cpu"] == pytest.approx(75)
    assert "mathdefault" not in Path("p.svg").read_text()


@pytest.mark.parametrize(
    ("first", "cpu", "calls"),
    [
        ("{}", 30, 5),
        ("{agents: 2}", 40, 20 / 3),
        ("{weight: 3}", 45, 7.5),
        ("{weight: {cpu: 2}}", 40, 5),
        ("{agents: 2, weight: [1, 3]}", 48, 8),
        ("{weight: {from: 4, to: 4}}", 48, 8),
        ("{cost: {2: 1}}", 20, 10 / 3),
        ("{cost: {cpu: {1: 10, 2: 0.5}}}", 25, 5),
        ("{want: {cpu: 6, calls: 60/min}}", 6, 1),
        ("{want: {calls: 0}}", 30, 0),
        ("{agents: 9, tenant: other}", 30, 5),
    ],
)
def test_what_each_key_means(simulate, first, cpu, calls):
    found = simulate(f"{POOL}rounds: 1M\nmembers:\n  first: {first}\n  second:\n")
    assert found["rested_at"] < 60
    for kind in ("average", "optimum"):
        expected = pytest.approx({"cpu": cpu, "calls": calls}, rel=1e-3)
        assert found["members"]["first"][kind] == expected


def test_a_cost_of_the_sum_is_compared_by_sums(simulate):
    found = simulate(
        f"{POOL}members: {{a: {{cost_of_sum: {{2: 1}}}}, b: {{cost_of_sum: {{2: 4}}}}}}"
    )
    assert sum(found["members"]["a"]["average"].values()) == pytest.approx(56, rel=0.01)
    assert found["error"] < 0.01


def test_the_seed_fixes_the_ranges_and_the_coins(simulate):
    text = POOL.replace("level", "aimd") + "members: {a: {weight: {from: 1, to: 9}}, b: {}}"
    first, again, other = (simulate(text, "--rounds=80", f"--seed={seed}") for seed in (1, 1, 2))
    assert first == again
    assert first["members"]["a"]["optimum"] != other["members"]["a"]["optimum"]


@pytest.mark.parametrize("policy", ["level", "aimd", "binary"])
def test_a_drained_pool_and_one_round(simulate, policy):
    text = f"pool: {{policy: {policy}, resources: {{_$x$: 0}}}}\nmembers: {{a: }}"
    found = simulate(text, "--rounds=1", *["--plot=p.svg"] * (policy == "level"))
    assert (found["error"], found["resources"]["_$x$"]["peak"]) == (0, 0)


@pytest.mark.parametrize(
    ("member", "message"),
    [
        ("{agnets: 2}", 'members.a.agnets: unknown key; did you mean "agents"?'),
        ("{agents: 0}", "use a whole number from 1"),
        ("{agents: 1.5M}", "above the limit of 2,000,000"),
        ("{want: {cpus: 1}}", 'no such resource; did you mean "cpu"?'),
        ("{want: {calls: 5}}", 'add a period, as in "5/s"'),
        ("{want: {cpu: [1, 2]}}", 'has a length of 2, and "agents" is 1'),
        ("{want: {cpu: .nan}}", "is not a number"),
        ("{weight: 0}", "set the want to 0"),
        ("{weight: {from: 3, to: 1}}", "swap the two"),
        ("{weight: {form: 1, to: 3}}", 'did you mean "from"?'),
        ("{weight: 1, cost: {2: 1}}", 'cannot stand beside "weight"'),
        ("{cost: \"__import__('os').getpid()\"}", "is not a polynomial"),
        ("{cost: {0.5: 1}}", "not a power; use a number from 1 to 16"),
        ("{cost: {2: -1}}", "is negative"),
        ("{cost: {2: 0}}", "leaves an agent with no cost"),
        ("{cost: {gpu: {2: 1}}}", "no such resource"),
        ("{cost: !!python/name:os.getpid }", "is not supported"),
    ],
)
def test_a_bad_member_is_named_with_its_line(simulate, member, message):
    error = simulate(f"{POOL}members:\n  a: {member}\n")
    assert error.startswith("s.yaml:3: ")
    assert message in error


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POOL, 'the key "members" is missing'),
        (POOL + "members:", "s.yaml:2: members: has no members"),
        (POOL + "version: 2\nnew: key", "s.yaml:2: version: only version 1"),
        (POOL + "members: {a: }\nrounds: 1G", "s.yaml:3: rounds:"),
        (POOL.replace("10/s", "10/sek") + "members: {a: }", "s.yaml:1: pool.resources.calls:"),
        (POOL.replace("level", "level, allow: [x]") + "members: {a: }", 'not allow "default"'),
        ("pool: {policy: binary, resources: {r: 2}}\nmembers: {a: {want: {r: 2}}}", "write 0 or 1"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_scenario(simulate, text, message):
    assert message in simulate(text)


@pytest.mark.parametrize(
    ("name", "message"),
    [("paper_binary", 'did you mean "paper-binary"?'), ("none.yaml", "none.yaml: cannot be read")],
)
def test_an_unknown_scenario(capsys, name, message):
    assert main(["simulate", name]) == 2
    assert message in capsys.readouterr().err
