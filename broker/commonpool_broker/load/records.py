"""What passes between the load test and its worker processes."""

from array import array
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from commonpool._transport.settings import Settings
from commonpool_broker.load.demand import DemandChange


@dataclass(frozen=True)
class Plan:
    """One load test."""

    settings: Settings
    pool: str
    tenant: str
    clients: int
    #: The number of agents behind each client.
    agents: int
    seconds: float
    demand: str
    seed: int
    #: Each client's changes, where the demand comes from a trace.
    scripts: Sequence[Sequence[DemandChange]] = ()
    #: Calls a second for each client. Above zero, the clients are real limiters.
    calls: float = 0.0


@dataclass
class Log:
    """What one worker's clients saw. Times are on the clock that all processes here share."""

    #: One row for each change: the time, the client, its wants, and what it holds as valid.
    states: list[tuple[float, ...]] = field(default_factory=list)
    #: One row each time that new capacities arrived: the time, then the capacities.
    capacities: list[tuple[float, ...]] = field(default_factory=list)
    #: Seconds from a higher want to its grant.
    latencies: list[float] = field(default_factory=list)
    #: Seconds by which the gap between two consecutive signals was longer than one round.
    lags: list[float] = field(default_factory=list)
    #: Messages and bytes sent and received, so far and within the measured time.
    traffic: Counter[str] = field(default_factory=Counter)
    measured: Counter[str] = field(default_factory=Counter)
    #: Leases that ran out, and streams that broke or went silent.
    lapses: int = 0
    reconnects: int = 0
    #: The fraction of the measured time for which the worker was running or waiting for a core.
    busy: float = 0.0
    #: For each limiter, three numbers a call: the times before and after, and 1 if it was admitted.
    calls: "list[array[float]]" = field(default_factory=list)
