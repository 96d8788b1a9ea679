"""Clients for your own tests: the SDK's real shares, limiters and slots, with no broker."""

from collections.abc import Mapping

from commonpool import _client, aio
from commonpool._fake import FakeBroker, Pools

__all__ = ["AsyncFakeClient", "FakeClient"]


class _Fake(_client.BaseClient):
    def __init__(
        self,
        *,
        rates: Pools | None = None,
        shares: Pools | None = None,
        slots: Pools | None = None,
    ) -> None:
        """Each argument maps pools of that kind to their capacities, with rates per second."""
        self._broker = FakeBroker(rates or {}, shares or {}, slots or {})
        self._adopt(self._broker)

    def set_capacity(self, pool: str, capacities: Mapping[str, float]) -> None:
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

    Costs are checked but do not affect grants, and limiters start full.
    """


class AsyncFakeClient(_Fake, aio.Client):
    """The same for `commonpool.aio.Client`."""
