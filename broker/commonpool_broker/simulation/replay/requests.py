"""Puts a log of requests to the real limiter and a real replica, on the simulated clock."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from commonpool._base.arrays import Array
from commonpool._inputs.errors import InputError
from commonpool._model.spec import PoolSpec
from commonpool_broker.simulation.limiter import WorldLimiter
from commonpool_broker.simulation.trace import RequestLog
from commonpool_broker.simulation.trace.cells import Places
from commonpool_broker.simulation.world import World

PROCESSES, DAYS = 1_000, 3_660
# Nothing fails in a replay, so a lease only costs renewals. With a long one idle days cost nothing.
_LEASE = 30 * 86400.0
# The limiters have joined and come to rest this many seconds before the first request.
_WARM_UP = 2.0
# Where a log with no dates starts: at midnight in UTC, on a Monday that is the first of a month.
_UNDATED = 1_704_067_200.0


class RequestReplay:
    """Each agent is a process with one limiter. Messages take no time."""

    def __init__(self, log: RequestLog, spec: PoolSpec, wait: float) -> None:
        """A request waits for at most `wait` seconds. The log has the same resources as `spec`."""
        if len(log.agents.names) > PROCESSES:
            raise InputError(
                f"{log.source}: each agent is a process, and a replay may have {PROCESSES:,}; "
                "merge some, or if they are customers, give their column as --columns key=NAME"
            )
        if log.time[-1] > DAYS * 86400:
            raise InputError(
                f"{log.source}: it spans {log.time[-1] / 86400:,.0f} days, and the limit is "
                f"{DAYS:,}; check the unit of its times, and its earliest and latest rows"
            )
        self.log, self.spec, self.wait = log, spec, wait
        #: For each request, the seconds until it was admitted, or NaN if it was not.
        self.waits: Array = np.full(log.time.size, math.nan)

    @property
    def admitted(self) -> NDArray[np.bool_]:
        """For each request."""
        return ~np.isnan(self.waits)

    def by_tenant(self) -> dict[str, Places]:
        """The places of each tenant's requests."""
        return self._grouped(self.log.agents.tenants)

    def by_agent(self) -> dict[str, Places]:
        """The places of each agent's requests."""
        return self._grouped(self.log.agents.names)

    def run(self, progress: Callable[[float], object]) -> None:
        """Fills in the waits. `progress` is called with the fraction done."""
        log, names = self.log, self.spec.names
        world = World([replace(self.spec, lease=_LEASE)])
        world.epoch = (_UNDATED if log.began is None else log.began) - _WARM_UP
        limiters = [WorldLimiter(world, self.spec.name, tenant) for tenant in log.agents.tenants]

        def decided(row: int, since: float, admitted: bool) -> None:
            if admitted:
                self.waits[row] = world.now - since

        for row in range(log.time.size):
            world.run_until(_WARM_UP + log.time[row])
            limiter, then = limiters[log.agents.place[row]], partial(decided, row, world.now)
            amounts = dict(zip(names, log.amounts[:, row].tolist(), strict=True))
            if self.wait:
                limiter.acquire(amounts, self.wait, then, log.keys[row])
            else:
                limiter.try_acquire(amounts, then, log.keys[row])
            if row % 1000 == 0:
                progress(row / log.time.size)
        world.run(self.wait + 1)

    def _grouped(self, of_agents: Sequence[str]) -> dict[str, Places]:
        names, places = np.unique(np.array(of_agents, object), return_inverse=True)
        owner = places[self.log.agents.place]
        groups = np.split(owner.argsort(kind="stable"), np.bincount(owner).cumsum()[:-1])
        return dict(zip(names.tolist(), groups, strict=True))
