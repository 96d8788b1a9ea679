"""How a client's limiters, slots and shares are tied to its connection."""

import weakref
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from commonpool._base.errors import InheritedError
from commonpool._protocol.holder import Holder
from commonpool._transport.seating import LiveMember, Seating

AnyHolder = TypeVar("AnyHolder", bound=Holder)


class Lifeline:
    """Keeps a connection open. A client and everything that it gives refer to one of these.

    The connection must not refer to it, or an abandoned client would never be collected.
    """

    def __init__(self, seating: Seating) -> None:
        self.seating = seating
        finalizer = weakref.finalize(self, seating.abandon)
        finalizer.atexit = False


class Membership(ABC, Generic[AnyHolder]):
    """This process's member of one pool. A forked child gets a new one when it first needs it."""

    member: LiveMember
    holder: AnyHolder
    #: Whether this process is a forked child that has joined in place of its parent.
    is_forked = False

    def __init__(self, lifeline: Lifeline, pool: str) -> None:
        self.lifeline, self.seating, self.pool = lifeline, lifeline.seating, pool
        self._join()

    @property
    def has_ended(self) -> bool:
        """Whether the member has left for good."""
        return not isinstance(self.member.error, InheritedError | None)

    def join_if_forked(self) -> None:
        """Replaces a member that is the parent's."""
        if not isinstance(self.member.error, InheritedError):
            return
        self.seating.start()
        with self.seating.lock:
            if isinstance(self.member.error, InheritedError):
                self.is_forked = True
                self._join()

    def _join(self) -> None:
        # The member is set last, since callers with no lock go by it.
        holder = self._make_holder()
        member = self.seating.add(self.pool, holder)
        self._adopt(holder, member)
        self.holder, self.member = holder, member

    @abstractmethod
    def _make_holder(self) -> AnyHolder:
        """A holder with nothing in it."""

    def _adopt(self, holder: AnyHolder, member: LiveMember) -> None:
        """Sets up whatever else goes with a new member."""
