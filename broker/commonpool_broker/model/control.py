"""What a controller remembers from one round to the next."""

from typing import NamedTuple


class Control(NamedTuple):
    """A controller's whole state for one tenant and resource. The books store it."""

    #: What this round broadcasts.
    signal: bool | float
    #: The number that the policy tunes, which members' lines are measured against.
    level: float
    #: Whether members need to hear this round.
    busy: bool = False
    #: Next round's signal, where signals lag by a round as the paper's do.
    queued: bool | float | None = None
    #: Other tuned parameters.
    tuned: tuple[float, ...] = ()
