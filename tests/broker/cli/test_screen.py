import os

import pytest

from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.cli import tables
from commonpool_broker.cli.screen import fit


def pool(name, tenants, **more):
    parts = [{"name": "cpu", "want": 5, "granted": 5, "limited_by": "want"}]
    return admin.PoolStatus(
        name=name,
        resources=[{"name": "cpu", "capacity": 100, "unit": ""}],
        tenants=[{"name": f"t{n}", "resources": parts} for n in range(tenants)],
        **more,
    )


def rows_taken(text, columns):
    return sum(len(range(0, len(line) or 1, columns)) for line in text.split("\n"))


def test_what_fits_is_shown_whole():
    one = pool("a", 3)
    assert fit([one], os.terminal_size((80, 24))) == tables.detail(one)


def test_three_pools_are_all_named_on_a_small_screen_under_one_warning():
    pools = [pool(name, 4, stale=True) for name in ("one", "two", "three")]
    lines = fit(pools, os.terminal_size((80, 24))).split("\n")
    assert lines[0] == "one, two, three: Out of date: this replica cannot reach Redis."
    assert [line.split()[0] for line in lines[2:]] == ["POOL", "one", "two", "three"]


@pytest.mark.parametrize("size", [(80, 24), (30, 12), (200, 5)])
@pytest.mark.parametrize(("pools", "tenants"), [(1, 50), (40, 1)])
def test_nothing_scrolls_off_and_a_cut_is_marked(size, pools, tenants):
    shown = [pool(f"p{n}", tenants, recovering=not n) for n in range(pools)]
    text = fit(shown, os.terminal_size(size))
    assert rows_taken(text, size[0]) < size[1]
    assert text.startswith("p0: Recovering")
    assert text.endswith("leave out --watch to see all")
