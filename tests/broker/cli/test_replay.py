import gzip
import io
import json
import shlex

import numpy as np
import pytest

from commonpool_broker.cli import main
from commonpool_broker.simulation.replay.meter import BEST, POOL, DemandMeter
from tests.live import command

HEADER = "time,agent,resource,demand\n"
# On a capacity of 10, a is due 8 and then 5, and b is due 2 and then 5. It ends at 2,000 s.
TWO = HEADER + "0,a,cpu,20\n0,b,cpu,2\n1000,b,cpu,6\n1999,b,cpu,6\n"
LEVEL = ["--policy", "level", "--capacity", "cpu=10", "--round", "1s"]


@pytest.fixture
def replay(tmp_path, capsys):
    """Gives the exit status and what was printed."""

    def run(text, *flags):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        try:
            status = main(["replay", str(tmp_path / "t.csv"), *map(str, flags)])
        except SystemExit as exit_:
            status = exit_.code
        printed = capsys.readouterr()
        return status, printed.err if status else printed.out

    return run


def summary(replay, text, *flags):
    status, printed = replay(text, *flags, "--json")
    assert status == 0, printed
    return json.loads(printed)


def test_a_worked_example(replay):
    found = summary(replay, TWO, *LEVEL)
    assert (found["seconds"], found["rounds"]) == (2000, 2000)
    cpu = found["resources"]["cpu"]
    assert (cpu["use"], cpu["error"], cpu["peak"]) == pytest.approx((1, 0, 1), abs=1e-3)
    assert (cpu["peak"] <= 1, cpu["overshoot"]) == (True, 0)
    assert cpu["equal_split"] == {"use": 0.85, "error": 0.15, "peak": 1, "overshoot": 0}
    assert found["agents"] == {
        "a": {"cpu": pytest.approx({"demand": 20, "served": 0.325, "equal_split": 0.25}, abs=1e-3)},
        "b": {"cpu": pytest.approx({"demand": 4, "served": 0.875, "equal_split": 0.875}, abs=1e-3)},
    }


def test_messages_are_counted_for_each_agent(replay):
    found = summary(replay, HEADER + "0,a,cpu,3\n0,b,cpu,4\n50,a,cpu,1\n60,a,cpu,1\n", *LEVEL)
    assert found["messages"] == {"signals": 0, "reports": 3, "grants": 3}


@pytest.mark.parametrize("policy", ["level", "aimd", "binary"])
def test_years_of_idleness_run_no_rounds(replay, policy):
    burst = "{0}00,a,bay,1\n{0}00,b,bay,1\n{0}01,a,bay,0\n{0}01,b,bay,0\n"
    text = HEADER + burst.format(0) + burst.format(9_000_000)
    found = summary(replay, text, "--policy", policy, "--capacity", "bay=1", "--round", "10ms")
    assert found["rounds"] == 90_000_000_101
    assert found["busy_rounds"] <= 210
    assert found["resources"]["bay"]["use"] >= 0.95
    assert found["agents"]["a"]["bay"]["served"] == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(("policy", "use"), [("level", 0.98), ("aimd", 0.9), ("binary", 1)])
def test_random_demand_on_two_resources_never_passes_capacity(replay, policy, use):
    rng = np.random.default_rng(0)
    most = 2 if policy == "binary" else 4
    rows = [
        f"{time:.3f},agent{rng.integers(8)},r{rng.integers(2)},{rng.integers(most)}\n"
        for time in rng.uniform(0, 600, 60)
    ]
    flags = ["--policy", policy, "--capacity", "r0=2", "--capacity", "r1=3", "--round", "1s"]
    for resource in summary(replay, HEADER + "".join(rows), *flags)["resources"].values():
        assert resource["peak"] <= 1
        assert resource["equal_split"]["use"] < use <= resource["use"] <= 1


def test_error_is_over_windows_however_time_is_cut():
    rng = np.random.default_rng(0)
    gaps = np.repeat(rng.normal(size=(30, 3)), lengths := rng.integers(1, 70, 30), axis=0)
    meter = DemandMeter((1, 3), window=20, end=len(gaps))
    for end in lengths.cumsum().tolist():
        meter.amounts[BEST], meter.amounts[POOL] = 5, 5 + gaps[end - 1]
        meter.run_until(end)
    windows = np.add.reduceat(gaps, np.arange(0, len(gaps), 20))
    assert meter.error()[POOL, 0] == pytest.approx(np.abs(windows).sum() / (5 * gaps.size))
    assert meter.running[-1, POOL, 0] == pytest.approx((5 + gaps).sum())


def test_a_trace_that_wants_nothing(replay, tmp_path):
    found = summary(replay, HEADER + "0,a,cpu,0\n", *LEVEL, "--plot", tmp_path / "p.svg")
    assert (found["resources"]["cpu"]["peak"], found["agents"]) == (0, {"a": {}})


def test_the_command_prints_tables_and_draws_names_as_text(tmp_path):
    (tmp_path / "t.csv").write_text(TWO.replace(",a,", ",$\\frac{\x1b[2J$,"))
    done = command("replay", "t.csv", *LEVEL, "--plot", "p.png", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert "cpu 10 equal split 85.00% 15.00% 100.00% 0.00%" in lines
    assert "$\\frac{\\x1b[2J$ cpu 20 32.5% 25.0%" in lines
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.fixture
def config(tmp_path):
    def flags(**pool):
        pools = {"p": {"policy": "level", **pool}, "q": {"policy": "level", "resources": {"x": 1}}}
        (tmp_path / "pools.yaml").write_text(json.dumps({"pools": pools}))
        return ["--config", tmp_path / "pools.yaml", "--pool", "p"]

    return flags


def suggested(replay, text, *flags):
    """The first flags that the command offers for a file that it cannot place."""
    status, printed = replay(text, *flags)
    assert status == 2
    assert f'the header is "{text.splitlines()[0].replace(",", ", ")}"' in printed
    return [*flags, *shlex.split(printed.splitlines()[1].partition(": ")[2])]


def test_a_request_log_is_read_with_the_flags_that_are_offered(replay):
    text = "When,Team,InTokens,OutTokens\n" + "2025-06-01 09:00:00.25,a,800,200\n" * 3
    text += "2025-06-01 09:00:30,b,2000,1000\n2025-06-01 09:01:00,a,3900,100\n"
    flags = suggested(replay, text, "--capacity", "tokens=90k/min")
    found = summary(replay, text, *flags)
    assert (found["requests"], found["resources"]["tokens"]["asked"]) == (5, 10_000)
    # The bucket holds 1,500 and gains that each second, so the three wait 0, 1/3 and 1 s.
    assert found["tenants"]["a"]["waits"] == pytest.approx({"p50": 0, "p99": 1, "max": 1}, abs=0.01)
    lines = [" ".join(line.split()) for line in replay(text, *flags)[1].splitlines()]
    assert "tokens 90k/min 10,000 100.0%" in lines
    assert "b 1 100.0% 100.0% 0.000 s 0.000 s 0.000 s" in lines
    assert summary(replay, text, *flags, "--wait", "0")["admitted"] == 3


@pytest.mark.parametrize("policy", ["level", "binary"])
@pytest.mark.parametrize("has_agents", [True, False])
def test_three_hours_of_sessions_on_one_charger_are_served_two(replay, policy, has_agents):
    text = "came,left,kWh,spot\n" + "".join(
        f"2025-06-01 {hour}:00-07:00,2025-06-01 {hour + 1}:00-07:00,5.5,{spot}\n"
        for hour, spot in ((10, "A"), (11, "A"), (11, "B"))
    )
    flags = suggested(replay, text, "--capacity", "charger=1", "--policy", policy, "--round", "60s")
    if not has_agents:
        flags[-1] = flags[-1].replace(",agent=spot", "")
    found = summary(replay, text, *flags)
    charger = found["resources"]["charger"]
    assert (charger["wanted"], charger["served"]) == pytest.approx((3 * 3600, 2 * 3600))
    assert charger["equal_split"]["use"] == (0.75 if has_agents else 1)
    assert list(found["agents"]) == (["A", "B"] if has_agents else ["all"])
    assert "charger: 3 hours wanted, 2 served" in replay(text, *flags)[1]


WIDE = '"Time","web","batch"\n2025-06-01 08:00:00,80,60\n2025-06-01 08:01:00,70,10\n'
SERIES = [
    {"metric": {"job": name}, "values": [[1748764800, first], [1748764860, second]]}
    for name, first, second in (("web", "80", "70"), ("batch", "60", "10"))
]
RANGE = json.dumps({"status": "success", "data": {"resultType": "matrix", "result": SERIES}})


@pytest.mark.parametrize("text", [WIDE, RANGE], ids=["wide", "range"])
@pytest.mark.parametrize("flags", [[], ["--round", "60s"]])
def test_readings_of_two_agents(replay, text, flags):
    agents = summary(replay, text, "--capacity", "cpu=100", *flags)["agents"]
    served = {name: own["cpu"]["served"] for name, own in agents.items()}
    assert served == pytest.approx({"web": (50 + 70) / 150, "batch": (50 + 10) / 70})


@pytest.mark.parametrize(
    ("tenants", "web"),
    [
        ({"web": {"weight": 3}, "batch": {"weight": 1}}, 75 + 70),
        ({"batch": {"min": {"cpu": 60}}}, 40 + 70),
        ({"web": {"max": {"cpu": 30}}}, 30 + 30),
    ],
)
def test_the_operators_own_weights_minimums_and_maximums_hold(replay, config, tenants, web):
    flags = config(resources={"memory": "4Gi", "cpu": 100}, tenants=tenants)
    found = summary(replay, WIDE, *flags, "--capacity", "cpu=100")
    assert found["agents"]["web"]["cpu"]["served"] == pytest.approx(web / 150, abs=0.005)
    assert found["resources"]["cpu"]["error"] < 0.005


def test_the_operators_own_quota_holds_for_requests(replay, config):
    flags = config(resources={"requests": {"capacity": "10/s", "quotas": "7/h"}, "tokens": "1k/s"})
    text = "time,size\n" + "".join(f"{second},50\n" for second in range(20))
    found = summary(replay, text, *flags, "--kind", "requests", "--columns", "demand=size")
    assert (found["admitted"], found["resources"]["tokens"]["admitted"]) == (7, 350)


@pytest.mark.parametrize(
    ("pool", "flags", "message"),
    [
        ({}, ["--pool", "pp"], 'no pool "pp"; did you mean "p"?'),
        ({}, ["--capacity", "gpu=1"], 'pool "p" has no resource "gpu"'),
        ({}, ["--capacity", "cpu=1/s"], "is not a rate; write its amount as in cpu=100"),
        ({"allow": ["web"]}, [], 'does not allow the tenant "default"'),
        ({"resources": {"cpu": 0}}, [], "has a capacity of 0"),
    ],
)
def test_a_pool_that_does_not_fit(replay, config, pool, flags, message):
    status, printed = replay(WIDE, *config(**{"resources": {"cpu": 100}} | pool), *flags)
    assert status == 2
    assert message in printed


def test_a_brokers_variables_do_not_change_a_replay(replay, monkeypatch):
    before = summary(replay, TWO, *LEVEL)
    monkeypatch.setenv("COMMONPOOL_CONFIG", "missing.yaml")
    monkeypatch.setenv("COMMONPOOL_POOL", "other")
    assert summary(replay, TWO, *LEVEL) == before


def test_gzip_on_standard_input(replay, monkeypatch, capsys):
    expected = summary(replay, TWO, *LEVEL)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TWO.encode()))))
    assert main(["replay", "-", *LEVEL, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == expected


@pytest.mark.parametrize("kind", ["demand", "requests"])
def test_dated_rows_are_drawn_against_dates(replay, tmp_path, kind):
    text = "time,demand\n2024-01-30,1\n2024-02-04,2\n"
    flags = ["--kind", kind, "--capacity", "x=60/min", "--plot", tmp_path / "p.svg"]
    assert replay(text, *flags)[0] == 0
    drawn = (tmp_path / "p.svg").read_text()
    assert "<!-- 2024-Feb -->" in drawn
    assert "<!-- x/min -->" in drawn


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (TWO + "5,a,CPU,1", LEVEL, 't.csv:6: resource: "CPU" has no capacity; add --capacity CPU='),
        (TWO + "5,a,cpu,many", LEVEL, 't.csv:6: demand: "many" is not a number'),
        (TWO, [*LEVEL, "--capacity", "cpus=1"], 'no resource "cpus"; did you mean "cpu"?'),
        (TWO, [*LEVEL, "--capacity", "cpu=1"], 'names "cpu" twice'),
        (TWO, [*LEVEL, "--capacity", "10"], "write NAME=AMOUNT"),
        (TWO, [*LEVEL, "--capacity", "cpu=0"], "use an amount above 0"),
        (TWO, [*LEVEL, "--round", "60"], "has no unit of time"),
        (TWO, [*LEVEL, "--round", "1ms"], "not from 10ms to 30d"),
        (TWO, [*LEVEL, "--policy", "binary"], "t.csv:2: demand: 20 is not 0 or 1"),
        (TWO, ["--policy", "binary", "--capacity", "cpu=1.5", "--round", "1s"], "a whole number"),
        (TWO + "9e6,b,cpu,1", [*LEVEL, "--policy", "aimd"], "9,000,001 rounds, and the limit"),
        (TWO, [], "give --capacity NAME=AMOUNT, or --config FILE"),
        (TWO, [*LEVEL, "--pool", "p"], "add --config FILE"),
        (TWO, [*LEVEL, "--columns", "tiem=a"], '"tiem" is not a role; did you mean "time"?'),
        (TWO, [*LEVEL, "--columns", "time"], "write ROLE=NAME"),
        (TWO, [*LEVEL, "--columns", "time=a,time=b"], "gives time twice"),
        (TWO, [*LEVEL, "--columns", "demand=demand+tim"], 'no column "tim"; did you mean "time"?'),
        (TWO, [*LEVEL, "--columns", "key=agent"], "the role key needs --kind requests"),
        (TWO, [*LEVEL, "--kind", "requests"], "as in cpu=500/min"),
        (TWO, [*LEVEL, "--wait", "2h"], "from 0 to 1h"),
        ("time,demand\n0,1", [*LEVEL, "--capacity", "disk=1"], "does not say which of cpu, disk"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_bad_input_exits_2_with_the_cause(replay, text, flags, message):
    status, printed = replay(text, *flags)
    assert status == 2
    assert message in printed
