"""The one check of the promise, made on what the clients hold as valid."""

import math
from collections import defaultdict

from commonpool_broker.ledger.seats import ENDS
from commonpool_broker.model import columns as col

_ROUNDING = 1e-9


class BrokenPromiseError(AssertionError):
    """Clients held more than a capacity, or more than a tenant's max."""


class Promise:
    """Limits are keyed by (tenant, resource), with a tenant of None for the whole pool.

    A limit rises as soon as any replica has it in force. It falls once every replica has, and then
    only as holders acknowledge or their leases end. It never goes back up by itself.
    """

    def __init__(self, world):
        #: Is given the limits whenever they change.
        self.on_limits = lambda limits: None
        self._world = world
        self._rules = []
        self._in_force = {}
        self._limits = {}
        self._checked = {}

    def held(self):
        """What clients can read as theirs at this instant, crashed and paused ones too."""
        return _add_up(self._readings())

    def limit(self, tenant, name):
        """The limit that applies at this instant."""
        return self._limits.get((tenant, name), math.inf)

    def check(self):
        self._update_limits()
        self._checked = self._readings()
        for key, amount in _add_up(self._checked).items():
            limit = self._limits.get(key, math.inf)
            if not amount <= limit + _ROUNDING:
                who = "clients hold" if key[0] is None else f"tenant {key[0]} holds"
                raise BrokenPromiseError(
                    f"at {self._world.now:.3f} s {who} {amount:g} of {key[1]}, above {limit:g}"
                )

    def check_client(self, client):
        """As `check`, after an event in one client. Sums cannot rise unless its part has."""
        checked = self._checked.get(client, {})
        for name, amount in client.holder.usable(client.now).items():
            if not amount <= checked.get(name, 0.0):
                self.check()
                return

    def check_broker(self):
        """As `check`, after an event in a broker, which can change only the limits."""
        if self._update_limits():
            self.check()

    def _readings(self):
        return {client: dict(client.holder.usable(client.now)) for client in self._world.clients}

    def _update_limits(self):
        before = dict(self._limits)
        self._follow_rules()
        if self._limits != self._in_force:
            self._tighten()
        if changed := self._limits != before:
            self.on_limits(self._limits)
        return changed

    def _follow_rules(self):
        rules = [pool.rules for broker in self._world.brokers for pool in broker.alarms]
        if rules == self._rules or not rules:
            return
        self._rules, highest = rules, defaultdict(float)
        for spec in (each.spec for each in rules):
            for resource in spec.resources:
                name = resource.name
                hard = spec.enforce == "hard"
                highest[None, name] = max(
                    highest[None, name], resource.capacity if hard else math.inf
                )
                for tenant in self._world.tenants:
                    most = spec.tenants[tenant].max if tenant in spec.tenants else {}
                    highest[tenant, name] = max(highest[tenant, name], most.get(name, math.inf))
        self._in_force = self._in_force | highest
        for key, limit in highest.items():
            self._limits[key] = max(limit, self._limits.get(key, 0.0))

    def _tighten(self):
        outstanding = defaultdict(float)
        for broker in (*self._world.brokers, *self._world.departed):
            for pool in broker.alarms:
                seats = pool.ledger.seats
                for seat, line in zip(seats.each, seats.table.tolist(), strict=True):
                    if line[ENDS][0] > broker.now:
                        for name, *counts in zip(pool.rules.names, *line[col.COUNTED], strict=True):
                            outstanding[None, name] += sum(counts)
                            outstanding[seat.tenant, name] += sum(counts)
        for key, limit in self._in_force.items():
            self._limits[key] = max(limit, min(self._limits[key], outstanding[key]))


def _add_up(readings):
    sums = defaultdict(float)
    for client, amounts in readings.items():
        for name, amount in amounts.items():
            sums[None, name] += amount
            sums[client.tenant, name] += amount
    return sums
