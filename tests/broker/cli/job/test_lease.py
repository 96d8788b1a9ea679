import math
from types import SimpleNamespace

import pytest

from commonpool import DeniedError
from commonpool._base.clock import monotonic
from commonpool_broker.cli.job.lease import Lease
from commonpool_broker.cli.job.watchdog import now


def held(length, max_hold=0):
    holder = SimpleNamespace(until=now() + length)
    terms = SimpleNamespace(lease=length, max_hold=max_hold)
    slot = SimpleNamespace(lost=False, _ends=now() + (max_hold or math.inf))
    member = SimpleNamespace(holder=holder, terms=terms, error=None, lease_end=holder.until)
    return Lease(SimpleNamespace(_member=member), slot), holder, terms


def test_the_watchdog_reads_the_clock_that_leases_are_timed_on():
    assert monotonic() <= now() <= monotonic()


@pytest.mark.parametrize(("length", "term", "kill", "grace"), [(10, 2, 1, 1), (600, 120, 60, 10)])
def test_the_times_scale_with_the_lease(length, term, kill, grace):
    lease, holder, _ = held(length)
    expected = (holder.until - term, holder.until - kill, grace)
    assert lease.deadline() == pytest.approx(expected, abs=1e-6, rel=0)


def test_a_longer_lease_in_the_config_counts_only_from_its_first_renewal():
    lease, holder, terms = held(10)
    before = lease.deadline()
    terms.lease = 3600
    assert lease.deadline() == before
    holder.until = now() + 3600
    assert holder.until - lease.deadline().term_at == pytest.approx(720, rel=0.05)


def test_under_a_long_lease_term_comes_between_the_recall_and_the_end_of_max_hold():
    lease, _, _ = held(3600, max_hold=600)
    ends = lease.slot._ends
    assert lease.deadline() == pytest.approx((ends - 30, ends - 15, 10), abs=1e-6, rel=0)


def test_a_kept_grant_has_no_deadline():
    lease, holder, _ = held(10)
    holder.until = math.inf
    assert lease.deadline() == (math.inf, math.inf, 1)


def test_a_lost_hold_is_overdue_even_under_a_new_lease():
    lease, _, _ = held(10)
    lease.slot.lost = True
    assert lease.deadline().kill_at < now()


def test_an_evicted_command_gets_term_at_once_and_kill_before_its_lease_ends():
    lease, holder, _ = held(10)
    ends, holder.until = holder.until, now()
    lease.slot.lost, lease._member.error = True, DeniedError("evicted")
    assert lease.deadline()[:2] == (-math.inf, ends - 1)
