"""The application's side of a member."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from commonpool.v1 import broker_pb2 as wire


class Holder(ABC):
    """Says what a member claims and spends what it is granted: a share, a limiter or slots.

    It is sans-IO. Its member drives it, and whoever changes it from outside calls
    `Session.touch` afterwards. A method may raise a CommonpoolError, which ends the member.
    """

    #: How many agents the claims add up.
    agents = 1
    #: When `tick` is next due.
    wake_at = math.inf
    #: When the lease ends. The member sets it, and every read of the grant must check it.
    until = -math.inf

    @abstractmethod
    def configure(self, terms: wire.Terms, now: float) -> None:
        """Takes the pool's terms: first of all, at each new seat, and whenever they change."""

    @abstractmethod
    def start(self, signal: wire.Signal, now: float) -> None:
        """Takes the signal that is in force at a new seat."""

    @abstractmethod
    def respond(self, signal: wire.Signal, now: float) -> None:
        """Answers a new round's signal."""

    @abstractmethod
    def take(self, amounts: Sequence[float], token: int, now: float) -> None:
        """Replaces the grant. Holdings may rise only here, and never above `amounts`."""

    @abstractmethod
    def lapse(self, now: float) -> None:
        """The lease ended at `until`, or the member has left: nothing is held any more."""

    @abstractmethod
    def holds(self) -> list[float]:
        """What is held of each resource. Whatever this leaves out is given up for good."""

    @abstractmethod
    def claims(self) -> list[wire.Claim]:
        """The claim on each resource."""

    def advance(self, rounds: int) -> None:  # noqa: B027
        """That many rounds have ended since the last call, with the grant as it stands."""

    def tick(self, now: float) -> None:  # noqa: B027
        """Does the work that was due at `wake_at`, and moves `wake_at` on."""

    def after_fork(self) -> None:  # noqa: B027
        """This is a copy in a child process, where no other thread has survived."""
