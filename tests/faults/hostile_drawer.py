"""A limiter that means harm. It has the SDK's own session, and tampers with the notes."""

import math
from functools import partial

from commonpool._protocol.draws import Draw
from tests.faults.limiter_world import FALSE_RETURN

TENANT = "hostile"
_GARBAGE = (math.nan, math.inf, -math.inf, -1.0, 0.0, 5e-324, 1e-300, 1e12, 1e308, -1e308)


class HostileDrawer:
    """It gives what it draws to no caller, so the bound holds for the honest ones alone."""

    ACTS = ("hoard", "hoard", "charge", "refund", "false_return", "garble", "garble", "garble")
    ACTS += ("ask_for_spare", "ask_for_spare", "garble_spare")

    def __init__(self, world):
        self._world = world
        self._garbles = self._returns = False
        self._join()

    def act(self, act, share):
        """`share` is the size of a draw, as a fraction of the bucket."""
        if self.limiter.client.member.error is not None:
            self._join()
        if self.limiter.is_ready:
            getattr(self, f"_{act}")(share)
            self.limiter.client.touch()

    def go_away(self):
        self.limiter.client.leave()

    def _join(self):
        world = self._world
        self.limiter = world.limiter(world.random.randrange(len(world.brokers)), TENANT)
        client, send = self.limiter.client, self.limiter.client.send
        client.is_hostile = True
        client.send = lambda request: send(self._tamper(request))

    def _sizes(self, share):
        buckets = self.limiter.permits.buckets
        return [bucket.capacity * bucket.burst * share for bucket in buckets.values()]

    def _hoard(self, share):
        """Draws, and never says what became of it."""
        draw = Draw(self._sizes(share), self.limiter.client.now, math.inf, lambda: None)
        self.limiter.permits.draws.ask(draw)

    def _charge(self, share):
        self.limiter.permits.draws.adjust(self._sizes(share * 1e9))

    def _refund(self, share):
        self.limiter.permits.draws.adjust(self._sizes(share * -1e9))

    def _false_return(self, _):
        """Takes a rate or gives it up, and says that all the permits in the world come with it."""
        rates, self._returns = self.limiter.rates, True
        rates.mode.on_loop = not rates.mode.on_loop
        rates._choose(self.limiter.client.now)

    def _ask_for_spare(self, share):
        """Says that it holds a rate, and that its bucket could take that much."""
        self._draw_with_spare(self._sizes(share))

    def _garble_spare(self, _):
        rng = self._world.random
        count = len(self.limiter.permits.names) + (rng.random() < 0.1)
        self._draw_with_spare([rng.choice(_GARBAGE) for _ in range(count)])

    def _draw_with_spare(self, spare):
        limiter, world = self.limiter, self._world
        amounts = self._sizes(world.random.choice((0.0, 0.01, 1.5)))
        draw = Draw(amounts, limiter.client.now, None, lambda: None)
        draw.spare = spare
        limiter.rates.notice_loop(limiter.client.now)
        # A replica takes `spare` only once a report has said that the limiter holds a rate.
        limiter.client.at(limiter.client.now + 0.2, partial(limiter.permits.draws.ask, draw))
        limiter.client.at(limiter.client.now + 0.2, limiter.client.touch)

    def _garble(self, share):
        self._garbles = True
        self._hoard(share)

    def _tamper(self, request):
        for note in request.notes:
            if self._returns and note.HasField("report"):
                note.report.returned[:] = [FALSE_RETURN] * len(note.report.holds)
            if self._garbles and note.draws.draws:
                self._garbles = False
                self._spoil(note)
        return request

    def _spoil(self, note):
        rng, draws = self._world.random, note.draws
        draw, number = draws.draws[0], rng.choice(_GARBAGE)
        numbers = [number, rng.choice(_GARBAGE), number][: len(draw.amounts) + (rng.random() < 0.1)]
        field = rng.choice(("amounts", "amounts", "adjust", "wait", "waited", "clock", "ids"))
        if field == "amounts":
            draw.amounts[:] = numbers
        elif field == "adjust":
            draws.adjust[:] = numbers
        elif field == "clock":
            note.clock = number
        elif field == "ids":
            draws.spent.extend(range(draw.id + 2))
            draws.withdrawn.extend(range(draw.id + 2))
            draws.draws.add().CopyFrom(draw)
        else:
            setattr(draw, field, number)
