"""What one call takes from the pool, and what it gives back or owes at the end."""

import os

from commonpool._base.customers import in_scope
from commonpool._base.errors import UsageError
from commonpool._http.gate import LimiterGate
from commonpool._llm.estimates import Estimate


class TokenReservation:
    """Only the first settlement counts."""

    def __init__(self, gate: LimiterGate, resources: list[str], estimate: Estimate | None) -> None:
        wanted = _amounts(1, estimate.input, estimate.output) if estimate else _amounts(1, 0, 0)
        #: What to acquire. The pool's other rates are left alone.
        self.amounts = {name: wanted[name] for name in wanted if name in resources}
        if resources and not self.amounts:
            raise UsageError(
                f"pool {gate.pool!r} has the rates {resources}, and commonpool.llm counts only "
                f"{list(wanted)}; use those names in the pools file"
            )
        #: A refund goes to the window that counted this time.
        self.admitted_at: float | None = None
        # A stream may be read to its end outside the scope that it began in.
        self._gate, self._customer = gate, in_scope()
        # A pop is atomic, so two threads cannot both settle. Nor can a forked child.
        self._open = {os.getpid(): True}

    def settle(self, input_: float, output: float, *, requests: int = 1) -> None:
        if self._open.pop(os.getpid(), False):
            used = _amounts(requests, input_, output)
            changes = {name: used[name] - taken for name, taken in self.amounts.items()}
            if any(changes.values()):
                self._gate.adjust(changes, self._customer, self.admitted_at)


def _amounts(requests: int, input_: float, output: float) -> dict[str, float]:
    return {
        "requests": requests,
        "tokens": input_ + output,
        "input_tokens": input_,
        "output_tokens": output,
    }
