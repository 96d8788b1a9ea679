"""The simple forms of a pools file's rates and quotas, and the count of one quota."""

import math
import re
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from commonpool._base.errors import UsageError

Written = str | Mapping[str, str]
Quotas = Mapping[str, Mapping[str, Written | Sequence[Written]]]

#: Rounding may take a sum this far past its limit.
SLACK = 1 + 1e-10
_MULTIPLES = {"": 1, "k": 1e3, "M": 1e6, "G": 1e9}
_DAY, _WEEK, _MONTH = 86400, 7 * 86400, 31 * 86400
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": _DAY, "week": _WEEK, "month": _MONTH}
_FORM = re.compile(
    r"((?:0|[1-9][0-9]{0,8})(?:\.[0-9]+)?)([kMG]?)/(?:([1-9][0-9]{0,8})?(s|min|h|d)|(week|month))"
)


def parse(text: object) -> tuple[float, float]:
    """The amount and the seconds in `90k/min` or `5/10s`."""
    if not (match := _FORM.fullmatch(text) if isinstance(text, str) else None):
        raise UsageError(
            f'a fake client cannot read {text!r}; write an amount and a period, as in "5000/h", '
            '"90k/min" or "5/10s"'
        )
    seconds = int(match[3] or 1) * _SECONDS[match[4] or match[5]]
    return float(match[1]) * _MULTIPLES[match[2]], seconds


class FakeQuota:
    """At most `amount` in a window, which slides or follows a zone's calendar."""

    def __init__(self, written: object) -> None:
        fields = written if isinstance(written, Mapping) else {"amount": written}
        if not {"amount"} <= set(fields) <= {"amount", "resets"}:
            raise UsageError(f'quota {written!r} needs "amount", and may only add "resets"')
        self.amount, self.period = parse(fields["amount"])
        #: As a refusal names it.
        self.text = " ".join(str(fields[name]) for name in ("amount", "resets") if name in fields)
        try:
            self._zone = ZoneInfo(str(fields["resets"])) if "resets" in fields else None
        except (KeyError, ValueError, TypeError, OSError):
            raise UsageError(
                f'quota {written!r} has no known time zone; name one such as "America/Los_Angeles"'
            ) from None
        if self.period > _MONTH:
            raise UsageError(f"quota {written!r} has too long a period; use at most a month")
        if self._zone and (self.period == 1 or self.period not in _SECONDS.values()):
            raise UsageError(f"no calendar resets quota {written!r}; use min, h, d, week or month")

    @property
    def slides(self) -> bool:
        """Whether spending is freed as it grows old, and not all at once by a calendar."""
        return self._zone is None

    def counts_for(self, at: float) -> float:
        """For how many seconds spending counts, if it is made at this time since the epoch."""
        if self._zone is None:
            return self.period
        local = datetime.fromtimestamp(at, self._zone)
        if self.period < _DAY:
            return self.period - (local.minute * 60 + at % 60) % self.period
        day = datetime(local.year, local.month, local.day, tzinfo=self._zone)
        if self.period == _MONTH:
            reset = (day.replace(day=1) + timedelta(31)).replace(day=1)
        else:
            reset = day + timedelta(7 - day.weekday() if self.period == _WEEK else 1)
        return reset.timestamp() - at


@dataclass(slots=True)
class _Spending:
    at: float
    ends: float
    amount: float
    spender: object


class Count:
    """What has been spent of one quota, by the pool or by one key."""

    def __init__(self, quota: FakeQuota) -> None:
        self.quota, self._total = quota, 0.0
        # Oldest first.
        self._spent: deque[_Spending] = deque()

    def left(self, now: float) -> float:
        """How much may still be spent."""
        while self._spent and self._spent[0].ends <= now:
            self._total -= self._spent.popleft().amount
        return max(self.quota.amount - self._total, 0.0)

    def wait(self, amount: float, ahead: float, now: float) -> float:
        """Seconds until the amount fits beside the `ahead` that earlier callers wait for.

        It is infinite for more than the whole quota.
        """
        most = self.quota.amount * SLACK
        if amount > most:
            return math.inf
        self.left(now)
        over = self._total + min(amount + ahead, self.quota.amount) - most
        if over <= 0 or not amount:
            return 0.0
        ends = now
        for spending in self._spent:
            ends = spending.ends if spending.amount else ends
            if (over := over - spending.amount) <= 0:
                break
        return ends - now

    def add(self, amount: float, now: float, spender: object = None, at: float = math.inf) -> float:
        """Counts spending, or with an amount below zero cancels that spender's latest up to `at`.

        Gives the change in what is counted beyond the quota.
        """
        self.left(now)
        debt = max(self._total, self.quota.amount)
        if amount > 0:
            ends = now + self.quota.counts_for(time.time())
            self._spent.append(_Spending(now, ends, amount, spender))
            self._total += amount
        for spending in reversed(self._spent):
            if amount >= 0:
                break
            if spending.spender is spender and spending.at <= at:
                part = min(-amount, spending.amount)
                spending.amount -= part
                self._total, amount = self._total - part, amount + part
        return max(self._total, self.quota.amount) - debt
