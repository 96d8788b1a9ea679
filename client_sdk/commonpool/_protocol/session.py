"""A client's end of the protocol, with no I/O. It carries all of the members on one stream."""

import math
from collections.abc import Callable

from commonpool._base.errors import ClosedError, CommonpoolError
from commonpool._protocol.member import Member
from commonpool.v1 import broker_pb2 as wire

# Keeps a request under the broker's limit on message size, even for pools with the most resources.
_NOTES_PER_REQUEST = 50


class Session:
    """Builds notes only when the stream can send them, so nothing queues behind a slow stream.

    The driver calls `connect` for each new stream, `receive` for each response, and `poll` while
    `pending` and at `wake_at`. After a poll at `wake_at`, it asks `gives_up`.
    """

    def __init__(self, on_change: Callable[[Member], None] = lambda member: None) -> None:
        self.connected = False
        self._on_change = on_change
        self._wakes: dict[Member, float] = {}
        #: When timers are next due. It may be early, and is never late.
        self.wake_at = math.inf
        self._touched: dict[Member, None] = {}
        self._seats: dict[int, Member] = {}
        self._numbers: dict[Member, int] = {}
        self._last_number = 0
        self._leaving: list[wire.Note] = []

    @property
    def members(self) -> list[Member]:
        """The members that have not ended."""
        return list(self._wakes)

    @property
    def pending(self) -> bool:
        """Whether `poll` may have something to send."""
        return bool(self._touched or self._leaving)

    def add(self, member: Member) -> None:
        """Adds a member, which joins as soon as there is a stream."""
        self._wakes[member] = math.inf
        self.touch(member)

    def touch(self, member: Member) -> None:
        """Marks a member for the next `poll`, after other code has changed its holder."""
        if member in self._wakes:
            self._touched[member] = None

    def remove(self, member: Member, now: float, error: CommonpoolError | None = None) -> None:
        """Ends a member, and only then tells the broker that its holdings are free."""
        if self._wakes.pop(member, None) is None:
            return
        self._touched.pop(member, None)
        farewell = member.farewell(now)
        member.end(error or ClosedError(f"this member has left {member.pool!r}; join again"), now)
        if number := self._unnumber(member):
            farewell.member = number
            self._leaving.append(farewell)
        self._on_change(member)

    def connect(self) -> None:
        """A new stream is open."""
        self.disconnect()
        self.connected = True

    def disconnect(self) -> None:
        """The stream has ended. Nothing more from it may be passed to `receive`."""
        self.connected = False
        self._seats.clear()
        self._numbers.clear()
        self._leaving.clear()
        for member in self._wakes:
            member.unseat()
            self.touch(member)

    def gives_up(self, now: float) -> bool:
        """Whether a join or a renewal has gone unanswered for too long. If so, drop the stream."""
        stalled = any(now >= member.gives_up_at for member in self._wakes)
        for member in self._wakes if stalled else ():
            member.wait_longer()
        return stalled

    def receive(self, response: wire.ExchangeResponse, now: float) -> None:
        """Applies a response."""
        for update in response.updates:
            member = self._seats.get(update.member)
            if member is None:
                continue
            if update.HasField("end"):
                self._unnumber(member)
            try:
                member.receive(update, now)
            except CommonpoolError as error:
                self.remove(member, now, error)
            else:
                if member.has_news(update):
                    self._touched[member] = None
                self._on_change(member)

    def poll(self, now: float, *, send: bool = True) -> wire.ExchangeRequest | None:
        """Runs timers that are due, and gives the request to send, if there is one.

        Without a stream, or with `send` off because the stream is busy, it only runs the timers.
        """
        if now >= self.wake_at:
            due = [member for member, at in self._wakes.items() if at <= now]
            if any(member.must_renew(now) for member in due):
                due += [m for m, at in self._wakes.items() if m.renew_if_soon(now) and at > now]
            for member in due:
                self._run_timers(member, now)
            self.wake_at = min(self._wakes.values(), default=math.inf)
        if self.connected and not send:
            return None
        notes: list[wire.Note] = []
        while self._touched and len(notes) < _NOTES_PER_REQUEST:
            member = next(iter(self._touched))
            del self._touched[member]
            if self.connected and (note := self._note(member, now)):
                notes.append(note)
            if member in self._wakes:
                self._wakes[member] = at = member.next_timer(now)
                self.wake_at = min(self.wake_at, at)
        # Leaves go first, since a join may need the room that one of them makes.
        notes[:0] = self._leaving
        self._leaving.clear()
        return wire.ExchangeRequest(notes=notes) if notes else None

    def _run_timers(self, member: Member, now: float) -> None:
        try:
            member.advance_to(now)
        except CommonpoolError as error:
            self.remove(member, now, error)
            return
        self._touched[member] = None
        self._wakes[member] = member.next_timer(now)
        self._on_change(member)

    def _note(self, member: Member, now: float) -> wire.Note | None:
        try:
            note = member.poll(now)
        except CommonpoolError as error:
            self.remove(member, now, error)
            return None
        if note is not None:
            if member not in self._numbers:
                self._last_number += 1
                self._numbers[member] = self._last_number
                self._seats[self._last_number] = member
            note.member = self._numbers[member]
        return note

    def _unnumber(self, member: Member) -> int:
        number = self._numbers.pop(member, 0)
        self._seats.pop(number, None)
        return number
