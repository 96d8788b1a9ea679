import numpy as np
import pytest

from commonpool._inputs.errors import InputError
from tests.broker.simulation.trace.reading import changes, pool_of, read_file


def demands(trace):
    return [(time, demand) for time, _, _, demand in changes(trace)]


def test_overlapping_sessions_add_up_and_end_at_exactly_nothing(tmp_path):
    trace = read_file(
        tmp_path, "Start time,End time,demand\n10,30,0.1\n20,40,0.2\n40,50,0.7\n45,45,9"
    )
    assert demands(trace) == [
        *((0, 0.1), (10, pytest.approx(0.3)), (20, pytest.approx(0.2))),
        *((30, pytest.approx(0.7)), (35, pytest.approx(0.7)), (40, 0)),
    ]
    assert trace.until == 40


def test_equal_sessions_count_twice(tmp_path):
    assert demands(read_file(tmp_path, "start,end\n0,5\n0,5")) == [(0, 2), (5, 0)]


def test_a_session_with_no_end_lasts_to_the_latest_time(tmp_path):
    notes = []
    trace = read_file(tmp_path, "start,end\n0,\n3,8", note=notes.append)
    assert demands(trace) == [(0, 1), (3, 2), (8, 0)]
    assert "there are 1, the first on line 2" in notes[0]


def test_an_end_shows_how_its_start_is_written(tmp_path):
    assert read_file(tmp_path, "start,end\n01/02/2024,13/02/2024").until == 12 * 86400


@pytest.mark.parametrize("policy", ["level", "binary"])
def test_demand_is_the_count_of_running_sessions(tmp_path, policy):
    rng = np.random.default_rng(0)
    starts, who = rng.integers(0, 100, 200), rng.choice(["a", "b"], 200)
    ends = starts + rng.integers(0, 12, 200)
    rows = "".join(f"{s},{e},{w}\n" for s, e, w in zip(starts, ends, who, strict=True))
    trace = read_file(tmp_path, "start,end,agent\n" + rows, pool=pool_of("demand", policy=policy))
    assert policy == "level" or set(trace.demand) == {0, 1}
    for time in range(starts.min(), 112):
        latest = dict(
            zip(trace.agent, trace.demand[trace.time <= time - starts.min()], strict=False)
        )
        for name in "ab":
            running = np.count_nonzero((starts <= time) & (time < ends) & (who == name))
            assert sum(n for agent, n in latest.items() if trace.agents[agent] == name) == running


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("start,end\n0,1\n9,8", 't.csv:3: end: "8" is before its start, "9"'),
        ("start,end\n0,1\n,8", "t.csv:3: start: is empty"),
        ("start,end\n2024-03-01,soon", 't.csv:2: end: "soon" is not a time'),
        ("start,end\n2024-03-01 08:00,2024-03-01 09:00Z", "end: .* has a time zone, unlike"),
        ("start,until\n2024-03-01,2024-03-02", "--columns start=start,end=until"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_file(tmp_path, content, kind="sessions")
