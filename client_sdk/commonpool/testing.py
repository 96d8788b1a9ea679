"""Clients for your own tests: the SDK's real shares, limiters and slots, with no broker."""

import copy
from collections.abc import Mapping
from typing import Self

from commonpool import _client, aio
from commonpool._fake.broker import FakeBroker, Pools, Rates
from commonpool._fake.quotas import Quotas

__all__ = ["AsyncFakeClient", "FakeClient"]


class _Fake(_client.BaseClient):
    def __init__(
        self,
        *,
        rates: Rates | None = None,
        shares: Pools | None = None,
        slots: Pools | None = None,
        quotas: Quotas | None = None,
        per_key: Quotas | None = None,
    ) -> None:
        """`rates`, `shares` and `slots` map pools of that kind to their capacities.

        A rate is a number per second, or text such as "90k/min". `quotas` and `per_key` map pools
        of rates to their resources' quotas, as in {"api": {"requests": ["5/h"]}}.
        """
        self._broker = FakeBroker(
            rates or {}, shares or {}, slots or {}, quotas or {}, per_key or {}
        )
        self._adopt(self._broker)

    def another(self) -> Self:
        """A client of the same pools, as in another process. They are cut off and closed as one."""
        other = copy.copy(self)
        other._adopt(self._broker)
        return other

    def set_capacity(self, pool: str, capacities: Mapping[str, float | str]) -> None:
        """Changes the named capacities. Grants follow at once, and excess slots are recalled."""
        self._broker.set_capacity(pool, capacities)

    def cut_off(self) -> None:
        """Ends every lease, as a long outage does: grants drop to zero and slots are lost."""
        self._broker.cut_off()

    def reconnect(self) -> None:
        """Ends the outage."""
        self._broker.reconnect()


class FakeClient(_Fake, _client.Client):
    """A `commonpool.Client` that needs no broker.

    Costs are checked but do not affect grants, and pools of rates start full.
    """


class AsyncFakeClient(_Fake, aio.Client):
    """The same for `commonpool.aio.Client`."""
