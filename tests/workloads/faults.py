"""Each function puts one cause of wrong refusals into the limiters, through a monkeypatch."""

from commonpool._limiter import mode
from commonpool_broker.permits.part import Part
from commonpool_broker.permits.state import ReserveState
from commonpool_broker.permits.stocks import Stocks
from commonpool_broker.replica.limiters.draws import Drawer
from tests.faults.mutants import _wrap
from tests.workloads.generator import HOPELESS


def a_rate_is_held_from_ten_calls_a_second(patch):
    def measure(real, self, demands, *arguments):
        real(self, demands, *arguments)
        self.is_busy = any(demand.calls >= 10 for demand in demands.values())

    _wrap(patch, mode.Mode, "measure", measure)


def tenants_have_no_stocks(patch):
    patch.setattr(Stocks, "note", lambda self, tenant, amounts, now: False)


def a_debt_takes_the_stocks(patch):
    _wrap(patch, Part, "keep", lambda real, self, amounts: real(self, [0.0] * len(amounts)))


def a_refused_call_holds_rate_back(patch):
    real = ReserveState.save_for

    def save_for(self, amounts, now, waiting):
        real(self, amounts, now, waiting=HOPELESS)

    patch.setattr(ReserveState, "save_for", save_for)


def a_spent_key_waits_in_the_queue(patch):
    def check_key(self, number, now):
        if not (draw := self._waiting[number].request).in_queue:
            self._reserve.request(draw, now)

    patch.setattr(Drawer, "_check_key", check_key)
