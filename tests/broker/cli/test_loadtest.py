import json

import pytest

from commonpool_broker.cli import loadtest, main
from commonpool_broker.load.bound import AdmittedSpan
from tests.live import command

pytestmark = pytest.mark.integration

CONFIG = """
pools:
  first: {policy: level, round: 100ms, resources: {a: 60, b: 30/s}}
  slots: {policy: binary, round: 100ms, resources: {bay: 7}}
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(CONFIG)


def summary(*words):
    done = command("loadtest", "--duration", "1", "--json", *words)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_with_no_address_it_starts_a_broker_and_reports_its_cost(tmp_path):
    plot = tmp_path / "run.png"
    words = ("--clients", "8", "--duration", "1", "--demand", "changing", "--round", "50ms")
    done = command("loadtest", *words, "--plot", plot)
    assert done.returncode == 0, done.stderr
    for part in ("overshoot 0.00%", "want to grant", "round lag", "bytes a round", "of a core"):
        assert part in done.stdout
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_steady_clients_in_two_processes_fill_each_resource_fairly(broker):
    report = summary(
        "--broker", broker.address, "--clients", 6, "--processes", 2, "--demand", "steady"
    )
    assert (report["pool"], report["generator"]["processes"]) == ("first", 2)
    for figures in report["resources"].values():
        assert 0.5 < figures["peak"] <= 1 + 1e-9
        assert figures["use"] > 0.5


def test_churning_groups_never_hold_more_slots_than_there_are(broker):
    words = ("--pool", "slots", "--clients", 10, "--agents", 3, "--demand", "churn")
    report = summary("--broker", broker.address, *words)
    assert report["resources"]["bay"]["peak"] == 1
    assert report["per_round"]["messages_sent"] > 0


def test_a_trace_drives_the_demand(broker, tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text(
        "time,agent,resource,demand\n0,x,r,0\n0,y,r,0\n30,x,r,5\n60,y,r,5\n100,x,r,0\n"
    )
    report = summary("--broker", broker.address, "--clients", 2, "--trace", trace)
    assert (report["demand"], report["want_to_grant"]["count"]) == ("trace", 2)


def test_a_hard_pool_that_went_over_exits_with_1(broker, monkeypatch, capsys):
    monkeypatch.setattr(loadtest.report, "highest_sum", lambda *_: 1.25)
    assert main(["loadtest", "--broker", broker.address, "--clients=1", "--duration=0.1"]) == 1
    out, err = capsys.readouterr()
    assert "overshoot 25.00%" in out
    assert "held more than its capacity" in err


def test_limiters_load_a_broker_of_the_tests_own():
    done = command("loadtest", "--clients", "3", "--calls", "300/min", "--duration", "1")
    assert done.returncode == 0, done.stderr
    for part in ("3 limiters of 5 calls", "admitted", "p99", "held: 10 a second", "of a core"):
        assert part in done.stdout


def test_limiters_that_call_too_often_are_held_to_the_bound(broker):
    report = summary("--broker", broker.address, "--clients", 4, "--processes", 2, "--calls", 30)
    assert report["calls"] == report["decision"]["count"] > 60
    assert 0 < report["admitted"] < 0.8
    assert report["leases_lost"] == 0
    assert list(report["resources"]) == ["b"]
    assert report["resources"]["b"]["bound_held"]
    assert report["resources"]["b"]["burst_used"] > 0


def test_limiters_that_broke_the_bound_exit_with_1(broker, monkeypatch, capsys):
    monkeypatch.setattr(loadtest.report, "fullest_stretch", lambda *_: AdmittedSpan(0, 1, 99, 1.25))
    words = ["--broker", broker.address, "--clients=1", "--duration=0.1", "--calls=1/h"]
    assert main(["loadtest", *words]) == 1
    out, err = capsys.readouterr()
    assert "was BROKEN" in out
    assert "no call was made" in out
    assert "admitted more than" in err


@pytest.mark.parametrize("rate", ["0", "-1", "nan", "often", "5/fortnight"])
def test_a_bad_rate_of_calls_is_named(rate):
    done = command("loadtest", f"--calls={rate}")
    assert done.returncode == 2
    assert "argument --calls: " in done.stderr
    assert rate in done.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--pool", "frist"], "did you mean 'first'?"),
        (["--policy", "aimd"], "leave them out"),
        (["--clients", "50000", "--agents", "1e6"], "per client"),
        (["--trace", "absent.csv"], "absent.csv"),
        (["--calls", "5", "--pool", "slots"], "has no rate"),
        (["--calls", "5", "--demand", "bursty"], "--demand does not apply"),
        (["--calls", "5", "--agents", "2"], "--agents does not apply"),
        (["--calls", "1M"], "lower --calls"),
    ],
)
def test_bad_input_exits_with_2(broker, words, cause, capsys):
    assert main(["loadtest", "--broker", broker.address, *words]) == 2
    assert cause in capsys.readouterr().err
