"""A limiter's end of the draws from a pool's reserve, with no I/O."""

import math
import threading
from collections import deque
from collections.abc import Callable
from itertools import chain

from commonpool._base.turns import Turns
from commonpool._protocol.corrections import Corrections, Subject
from commonpool.v1 import broker_pb2 as wire

#: The most draws that a replica takes from one member at a time. The rest wait here.
MOST_DRAWS = 256
#: Callers that wait for permits leave a few of those places, so that others still get an answer.
MOST_WAITING = MOST_DRAWS - 8
# Saying that a draw is spent can wait this long for a note that is sent anyway.
_LAZY = 0.02
# What did not fit in a note goes after this many seconds.
_NEXT_NOTE = 0.001
# While draws wait in the queue, the replica is pinged after this many seconds of silence. One that
# answers neither a ping nor a draw for this long is given up on, and so is one whose pulse stops.
_PING, _PATIENCE = 1.0, 1.5
# A note has draws for keys of at most this many characters in all, to keep messages small.
_KEY_TEXT_PER_NOTE = 4096
# An answer is late after this long, and three round trips more.
_ANSWER_TIME = 0.1
# The round trip is the median of this many.
_TRIPS = 9


class Draw:
    """One caller's request. `wake` is called, under the lock, when it has an answer."""

    __slots__ = (
        "amounts",
        "answer",
        "deadline",
        "id",
        "key",
        "key_only",
        "plan",
        "priority",
        "sent_at",
        "since",
        "spare",
        "wake",
        "wants_usage",
    )

    def __init__(
        self, amounts: list[float], since: float, deadline: float | None, wake: Callable[[], object]
    ) -> None:
        self.amounts, self.since, self.wake = amounts, since, wake
        #: None if the caller waits only for the answer.
        self.deadline = deadline
        #: These are as in the protocol.
        self.key, self.key_only, self.plan, self.priority, self.wants_usage = (
            "",
            False,
            "",
            0,
            False,
        )
        self.spare: list[float] = []
        #: Zero until it is sent.
        self.id, self.sent_at = 0, 0.0
        self.answer: wire.Answer | None = None


class Draws:
    """Callers and the member both use this, so every method takes the limiter's lock."""

    def __init__(self, lock: "threading.RLock") -> None:
        self.lock = lock
        #: When there is next something to send.
        self.due_at = math.inf
        #: When the replica has been silent for so long that the client should try another.
        self.stalls_at = math.inf
        self.is_seated = False
        #: Whether the replica's latest news promised more.
        self.has_pulse = False
        #: Whether its latest grant said that it is short of CPU.
        self.is_overloaded = False
        #: Whether it has said that it cannot use its books.
        self.is_cut_off = False
        #: Whether it refuses a draw at the end of its wait, so that no answer is a sign of trouble.
        self.answers_all = False
        #: Since when it has owed an answer, and said nothing.
        self.silent_since = math.inf
        #: What the reserve had left at the latest answer.
        self.remaining: list[float] = []
        #: The seconds that a draw takes, less its wait for permits. A busy replica makes it longer.
        self.round_trip = 0.0
        self._trips: deque[float] = deque(maxlen=_TRIPS)
        # The draws that have not been sent: of callers that wait for permits, and of the rest.
        self._queued: Turns[Draw, str] = Turns()
        self._hurried: dict[Draw, None] = {}
        self._sent: dict[int, Draw] = {}
        self._last_id = 0
        self._spent: list[int] = []
        self._withdrawn: list[int] = []
        self._composed: wire.Draws | None = None
        self._corrections = Corrections()
        self._send_at = self._ping_at = math.inf

    @property
    def waiting(self) -> int:
        """How many callers have a draw."""
        return len(self._queued) + len(self._hurried) + len(self._sent)

    @property
    def has_asked_for_spare(self) -> bool:
        """Whether spare permits may be on their way."""
        with self.lock:
            return any(any(draw.spare) for draw in chain(self._hurried, self._sent.values()))

    @property
    def answer_time(self) -> float:
        """How long an answer takes at most, unless something has stalled."""
        return min(_ANSWER_TIME + 3 * self.round_trip, _PING)

    def note_trip(self, seconds: float) -> None:
        """Takes the time from a note to its answer."""
        self._trips.append(max(seconds, 0.0))
        self.round_trip = sorted(self._trips)[len(self._trips) // 2]

    def ask(self, draw: Draw) -> bool:
        """Queues a draw. End it with `take` or `withdraw`.

        Says whether it needs a note of its own, and cannot go in one that is being sent already.
        """
        with self.lock:
            is_first = not self._hurried
            self._put_back(draw)
            if draw.deadline is None and any(draw.amounts):
                self.silent_since = min(self.silent_since, draw.since)
            self._send_by(-math.inf)
            return is_first

    def take(self, draw: Draw, now: float) -> bool:
        """Spends a granted draw, unless its permits have run out. Says whether it did."""
        with self.lock:
            if (answer := draw.answer) is None or not (answer.granted and now < answer.until):
                return False
            del self._sent[draw.id]
            self._spent.append(draw.id)
            is_due = answer.urgent or self._queued or len(self._sent) + 1 >= MOST_DRAWS
            self._send_by(-math.inf if is_due else now + _LAZY)
            return True

    def withdraw(self, draw: Draw) -> None:
        """Ends a draw that was not taken. Its permits go back, if it has any."""
        with self.lock:
            was_unsent = self._hurried.pop(draw, False) is None
            if draw.deadline is not None and draw in self._queued:
                self._queued.remove(draw)
            if was_sent := self._sent.pop(draw.id, None):
                self._withdrawn.append(draw.id)
                self._send_by(-math.inf)
            if (was_unsent or was_sent) and draw.answer is None and draw.deadline is None:
                # Its answer may now never come, and something must end the silence.
                self._ping_at = self.due_at = -math.inf

    def adjust(self, amounts: list[float]) -> None:
        """Charges the reserve, or with amounts below zero refunds it."""
        with self.lock:
            self._corrections.to_rate(amounts)
            self._send_by(-math.inf)

    def correct(self, subject: Subject, amounts: list[float]) -> None:
        """The same for the counts of quotas and keys."""
        with self.lock:
            self._corrections.to_counts(subject, amounts)
            self._send_by(-math.inf)

    def compose(self) -> wire.Draws:
        """A message that goes with the next note. Hold the lock while adding to it."""
        if self._composed is None:
            self._composed = wire.Draws()
        self._send_by(-math.inf)
        return self._composed

    def define(self, terms: wire.Terms) -> None:
        """Takes the terms. If they welcome it, what was said of an earlier allowance is void."""
        with self.lock:
            self.answers_all = self._corrections.are_read = terms.revision >= 3
            self._corrections.keyed = [resource.per_key for resource in terms.resources]
            if not self.is_seated and self._composed is not None:
                self._composed.ClearField("allowance")
            self.is_seated, self.silent_since = True, math.inf

    def unseat(self) -> None:
        """The seat has ended, and its permits with it. Unanswered draws go to the next seat."""
        with self.lock:
            later, self._hurried = self._hurried, {}
            for draw in (*self._sent.values(), *later):
                self._put_back(draw)
            self._sent, self._spent, self._withdrawn, self.has_pulse = {}, [], [], False
            self.is_seated = self.is_overloaded = False
            pending = self.waiting or self._corrections
            self._send_at = -math.inf if pending or self._composed is not None else math.inf
            self.due_at, self._ping_at, self.stalls_at = self._send_at, math.inf, math.inf

    def reorder(self, before: list[str], names: list[str]) -> None:
        """The pool's resources have changed. Corrections follow, and draws begin anew."""

        def in_new_order(amounts: list[float]) -> list[float]:
            by_name = dict(zip(before, amounts, strict=True))
            return [by_name.get(name, 0.0) for name in names]

        with self.lock:
            self._corrections.reorder(in_new_order)
            self.remaining, self._composed = [], None
            unsent, self._queued, self._hurried = [*self._queued, *self._hurried], Turns(), {}
            for draw in unsent:
                draw.answer = wire.Answer(cause=wire.Cause(reason="unavailable"))
                draw.wake()

    def write(self, note: wire.Note, now: float, *, leaving: bool = False) -> None:
        """Puts all that is waiting into a note."""
        with self.lock:
            note.clock = now
            if leaving:
                self._withdrawn += self._sent
                self._sent, self._queued, self._hurried = {}, Turns(), {}
            if self._spent:
                note.draws.spent.extend(self._spent)
            if self._withdrawn:
                note.draws.withdrawn.extend(self._withdrawn)
            self._spent, self._withdrawn = [], []
            if self._composed is not None:
                note.draws.MergeFrom(self._composed)
                self._composed = None
            if self._corrections:
                self._corrections.write(note.draws, now)
            expects, key_text = False, 0
            while key_text < _KEY_TEXT_PER_NOTE and (draw := self._next_to_send()):
                if draw.deadline is None:
                    del self._hurried[draw]
                else:
                    self._queued.remove(draw, 1.0)
                draw.id = self._last_id = self._last_id + 1
                draw.sent_at = now
                self._sent[draw.id] = draw
                wait = 0.0 if draw.deadline is None else max(draw.deadline - now, 1e-6)
                waited = max(now - draw.since, 0.0)
                sent = note.draws.draws.add(
                    id=draw.id, amounts=draw.amounts, wait=wait, waited=waited
                )
                if draw.spare:
                    sent.spare.extend(draw.spare)
                if draw.key:
                    sent.key, sent.key_only = draw.key, draw.key_only
                    key_text += len(draw.key)
                if draw.plan or draw.priority or draw.wants_usage:
                    sent.plan, sent.priority = draw.plan, draw.priority
                    sent.wants_usage = draw.wants_usage
                expects |= not wait
            if now >= self._ping_at and (self._sent or self.silent_since < math.inf):
                note.draws.ping = expects = True
                self.silent_since = min(self.silent_since, now)
            if expects:
                self.stalls_at = min(self.stalls_at, now + _PATIENCE)
            if expects or not self._sent:
                self._ping_at = math.inf
            else:
                self._ping_at = min(self._ping_at, now + _PING)
            # An answer is likely soon. Setting the timer for it now saves waking a thread then.
            self._send_at = now + _LAZY if note.draws.draws else math.inf
            if self._corrections or key_text >= _KEY_TEXT_PER_NOTE:
                self._send_at = now + _NEXT_NOTE
            self.due_at = min(self._send_at, self._ping_at)

    def read(self, news: wire.Reserve, now: float) -> None:
        """Takes the replica's answers."""
        with self.lock:
            self.remaining, self.has_pulse = list(news.remaining), news.pulse
            self.stalls_at = now + _PATIENCE if news.pulse else math.inf
            self.silent_since = math.inf
            sent_at = None
            for answer in news.answers:
                if (draw := self._sent.get(answer.id)) and draw.answer is None:
                    draw.answer = answer
                    if draw.sent_at != sent_at:
                        self.note_trip(now - (sent_at := draw.sent_at) - answer.queued)
                    if not answer.granted:
                        del self._sent[answer.id]
                    draw.wake()
            waiting = any(draw.answer is None for draw in self._sent.values())
            self._ping_at = now + _PING if waiting else math.inf
            if self._next_to_send():
                self._send_at = -math.inf
            self.due_at = min(self._send_at, self._ping_at)

    def _next_to_send(self) -> Draw | None:
        if len(self._sent) >= MOST_DRAWS:
            return None
        first = self._queued.first if len(self._sent) < MOST_WAITING else None
        return first or next(iter(self._hurried), None)

    def _put_back(self, draw: Draw) -> None:
        draw.id, draw.answer = 0, None
        if draw.deadline is None:
            self._hurried[draw] = None
        else:
            self._queued.add(draw, draw.priority, draw.key, draw.since)

    def _send_by(self, time: float) -> None:
        self._send_at = min(self._send_at, time)
        self.due_at = min(self.due_at, time)
