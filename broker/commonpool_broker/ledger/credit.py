"""What a replica may hand out while the books recover."""

import numpy as np

from commonpool._base.arrays import Array
from commonpool_broker.ledger.seats import Seats


class Credit:
    """Amounts that this replica's members gave back during one recovery.

    A tenant may hold its whole max in a row that was lost, so the amounts are kept by tenant too.
    """

    def __init__(self, resources: int) -> None:
        self._nothing: Array = np.zeros(resources)
        self._by_tenant: dict[str, Array] = {}
        self.total = self._nothing

    def add(self, tenant: str, amounts: Array) -> None:
        """A member gave this back."""
        self._by_tenant[tenant] = self.of(tenant) + amounts
        self.total = self.total + amounts

    def of(self, tenant: str) -> Array:
        """What a tenant gave back itself, and has not taken again."""
        return self._by_tenant.get(tenant, self._nothing)

    def spend(self, seats: Seats, growth: Array) -> None:
        """Takes off growth, given as seats × resources."""
        self.total = np.maximum(self.total - growth.sum(axis=0), 0.0)
        by_tenant = np.zeros((len(seats.tenants), self._nothing.size))
        np.add.at(by_tenant, seats.tenant, growth)
        for tenant, amounts in zip(seats.tenants, by_tenant, strict=True):
            if tenant in self._by_tenant:
                self._by_tenant[tenant] = np.maximum(self._by_tenant[tenant] - amounts, 0.0)
