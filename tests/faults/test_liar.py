"""A short run of the schedules with a liar, and the faults that they must notice."""

import pytest

from commonpool_broker.books import key_codec
from commonpool_broker.permits.quotas.takings import Takings
from tests.faults.liar import run_liar
from tests.faults.mutants import _wrap
from tests.faults.promise import BrokenPromiseError


@pytest.mark.parametrize("seed", range(2))
def test_a_liar_takes_no_more_than_its_own_quota(seed):
    assert run_liar(seed).schedules_with_admissions


@pytest.mark.integration
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(100193, id="it refunds a charge that has yet to be decided"),
        pytest.param(100214, id="a replica gives up its holding while another waits for it"),
        pytest.param(100301, id="a huge charge is on its way to a key"),
        pytest.param(100570, id="charges that cross take a key past its limit"),
    ],
)
def test_a_liar_takes_no_more_than_its_own_quota_when(seed):
    assert run_liar(seed).schedules_with_admissions


def the_pool_counts_a_whole_charge(patch):
    def charge(real, self, whose, taker, amount, ends, time, on_cut=None):
        real(self, whose, taker, amount, ends, time)
        self._pass_on(whose, self._taking(whose, taker, ends, time), amount, time)

    _wrap(patch, Takings, "charge", charge)


def replicas_that_charge_at_once_do_not_notice(patch):
    def read(real, self, time):
        while self._sent:
            charge = self._sent.pop()
            self._pass_on(charge.whose, charge.taking, charge.fits, time)

    _wrap(patch, Takings, "read", read)


def a_refund_cancels_anyone_s_takings(patch):
    def refund(real, self, whose, taker, amount, at, time):
        for other, its_taker in list(self._each):
            amount = real(self, other, its_taker, amount, at, time)
        return amount

    _wrap(patch, Takings, "refund", refund)


def tenants_of_a_key_are_not_told_apart(patch):
    patch.setattr(key_codec, "_owner", lambda tenant: 1)


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        (the_pool_counts_a_whole_charge, "the liar left"),
        (replicas_that_charge_at_once_do_not_notice, "the liar left"),
        (a_refund_cancels_anyone_s_takings, "in a window of the pool"),
        (tenants_of_a_key_are_not_told_apart, "in a window of the key"),
    ],
)
@pytest.mark.integration
def test_the_schedules_notice(fault, found, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(BrokenPromiseError, match=found):  # noqa: PT012
        for seed in range(20):
            run_liar(seed)
