import json

import pytest

from commonpool._inputs.errors import InputError
from commonpool._model.spec import QuotaSpec
from tests.broker.simulation.trace.reading import pool_of, read_file

POOL = pool_of("requests", "tokens", rate=True)


@pytest.fixture
def read(tmp_path):
    def log(content, pool=POOL, **columns):
        log.notes = []
        reading = {"pool": pool, "resource": "tokens", "columns": columns, "note": log.notes.append}
        return read_file(tmp_path, content, kind="requests", **reading)

    return log


def test_equal_rows_are_requests_of_their_own_and_keep_their_order(read):
    log = read("time,tenant,size\n9,a,5\n2,b,7\n2,a,3\n2,a,3", demand="size")
    assert log.time.tolist() == [0, 0, 0, 7]
    assert [log.agents.tenants[agent] for agent in log.agents.place] == ["b", "a", "a", "a"]
    assert log.amounts.tolist() == [[1, 1, 1, 1], [7, 3, 3, 5]]
    assert read.notes == []


def test_a_column_with_a_resources_name_has_its_amounts(read):
    log = read("time,Output,input\n0,5,70", pool_of("input", "output", "requests", rate=True))
    assert log.amounts.T.tolist() == [[70, 5, 1]]


def test_a_resource_column_says_what_each_row_takes(read):
    log = read("time,resource,demand\n0,tokens,5\n1,requests,2")
    assert log.amounts.T.tolist() == [[0, 5], [2, 0]]


def test_times_alone_are_a_log(read):
    assert read("timestamp\n5\n6").amounts.T.tolist() == [[1, 1], [1, 1]]
    assert "each request takes 1 of tokens" in read.notes[0]


def test_nested_fields_of_json_lines_and_those_that_are_missing(read):
    rows = [{"ts": 1, "error": True}, {"ts": 2, "tenant": "a", "usage": {"in": 4, "out": 3}}]
    log = read("\n".join(map(json.dumps, rows)), demand="usage.in+usage.out")
    assert (log.amounts[1].tolist(), log.agents.tenants) == ([0, 7], ("a", "default"))
    assert read.notes == [
        "a missing amount counts as 0, and 1 of the requests have one, the first on line 1"
    ]


def test_keys_are_read_for_a_pool_that_counts_them(read):
    keyed = pool_of("tokens", rate=True, per_key=(QuotaSpec(1, 60),))
    assert read("time,user\n1,u\n0,", keyed, key="user").keys == ["", "u"]
    with pytest.raises(InputError, match=r"t\.csv:2: user: the key is .* 1,024 bytes"):
        read("time,user\n1," + "u" * 2000, keyed, key="user")


def test_a_tenant_that_is_nearly_one_of_the_pools_is_pointed_out(read):
    read("time,tenant,tokens\n0,Checkout,1", pool_of("tokens", rate=True, tenants=["checkout"]))
    assert read.notes == ['the pool has no rules for "Checkout", but it has for "checkout"']
