import json

import pytest

from commonpool._inputs.errors import InputError
from tests.broker.simulation.trace.reading import changes, read_file


def series(values, **labels):
    samples = [[1_700_000_000.5 + 15 * step, value] for step, value in values.items()]
    return {"metric": {"__name__": "cpu", **labels}, "values": samples}


def answer(*result, kind="matrix"):
    return json.dumps({"status": "success", "data": {"resultType": kind, "result": result}})


PODS = [series({0: "1", 1: "2"}, pod="a", team="x"), series({1: "0.5"}, pod="b", team="x")]


def demands(trace):
    return [(time, agent, demand) for time, agent, _, demand in changes(trace)]


@pytest.mark.parametrize(
    "content",
    [answer(*PODS), json.dumps(PODS, indent=1), answer(*PODS) + "\n" + answer(PODS[1])],
    ids=["the API", "promtool", "two answers that overlap"],
)
def test_agents_are_named_by_the_labels_that_differ(tmp_path, content):
    trace = read_file(tmp_path, content)
    expected = [(0, "a", 1), (15, "a", 2), (15, "b", 0.5), (30, "a", 0), (30, "b", 0)]
    assert demands(trace) == expected
    assert (trace.began, trace.until) == (1_700_000_000.5, 30)


def test_the_series_of_one_agent_add_up(tmp_path):
    trace = read_file(tmp_path, answer(*PODS), columns={"agent": "team"})
    assert demands(trace) == [(0, "x", 1), (15, "x", 2.5), (30, "x", 0)]


def test_a_label_names_the_tenant(tmp_path):
    assert read_file(tmp_path, answer(*PODS), columns={"tenant": "team"}).tenants == ("x", "x")


def test_a_series_wants_nothing_where_it_is_absent_or_not_a_number(tmp_path):
    trace = read_file(tmp_path, answer(series({0: "4", 1: "NaN", 2: "5", 9: "6"})))
    expected = [(0, 4), (15, 0), (30, 5), (45, 0), (135, 6), (150, 0)]
    assert [(time, demand) for time, _, demand in demands(trace)] == expected


@pytest.mark.parametrize(
    ("content", "reading", "message"),
    [
        (answer(), {}, "found no samples"),
        (answer({"metric": {}, "value": [1, "1"]}, kind="vector"), {}, "/api/v1/query_range"),
        (answer({"metric": {}, "values": [[1]]}), {}, "not a list of series"),
        (answer(series({0: "+Inf"})), {}, '"\\+Inf" is not a number'),
        (answer(series({0: "-1"})), {}, "is negative"),
        ('{"status": "error", "errorType": "bad_data", "error": "oops"}', {}, 'failed with "oops"'),
        (answer(*PODS), {"columns": {"agent": "pods"}}, 'label "pods"; did you mean "pod"'),
        (answer(*PODS), {"columns": {"time": "pod"}}, "has its own time"),
        (answer(*PODS), {"kind": "requests"}, "leave out --kind"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_fault_is_named(tmp_path, content, reading, message):
    with pytest.raises(InputError, match=message):
        read_file(tmp_path, content, **reading)
