"""Schedules with a tenant that lies in its charges and refunds, across restarts and reloads.

The pool, the liar and each key have a quota for each minute. Five schedules run in the first half
of a minute. Then the honest tenant takes all that it can, and what callers got is checked.

- No window admits more than its amount. Only the liar refunds, and only its own takings count.
- Isolation: the honest tenant gets all of a quota but the liar's own, and what moves have cost it.
"""

import random
from collections import Counter
from dataclasses import replace
from functools import partial

from commonpool._model.spec import PoolSpec, QuotaSpec, ResourceSpec, TenantSpec
from tests.faults.holders import RESOURCE
from tests.faults.limiter_world import LimiterWorld
from tests.faults.promise import BrokenPromiseError
from tests.faults.world import POOL

LIAR, HONEST, KEY = "liar", "honest", "k"
MINUTE = 60.0
OF_POOL, OF_KEY, OF_LIAR = 200, 100, 30
_MINUTES, _STEPS = 4, 25
_LIES = (1, 5, 29, 31, 150, 1e7)
_ROUNDING = 1e-6


def _quota(amount):
    return (QuotaSpec(amount, MINUTE, "UTC"),)


_COUNTED = ResourceSpec(RESOURCE, 100, True, quotas=_quota(OF_POOL), per_key=_quota(OF_KEY))
_OTHER = ResourceSpec("b", 100, True)


class _World(LimiterWorld):
    def __init__(self, spec, **settings):
        #: By the minute, the tenant, and the key or None for all.
        self.got = Counter()
        super().__init__(spec, **settings)

    @property
    def books_now(self):
        return self.now

    def admit(self, limiter, amounts, saved_for, key=""):
        super().admit(limiter, amounts, saved_for)
        for counted_for in {None, key}:
            self.got[self.now // MINUTE, limiter.client.tenant, counted_for] += amounts[RESOURCE]


class LiarTrial:
    """With `one_key` the liar names the same key in every call, so that key is isolated too.

    Otherwise a refund without the key gives the liar's quota back, and it may spend the key again.
    """

    def __init__(self, rng, replicas, latency, one_key, unlisted):
        tenants = {HONEST: TenantSpec()}
        tenants["*" if unlisted else LIAR] = TenantSpec(quotas={RESOURCE: _quota(OF_LIAR)})
        spec = PoolSpec(POOL, "level", (_COUNTED, _OTHER), round=10.0, tenants=tenants)
        self.world = world = _World(
            spec, replicas=replicas, seed=rng.getrandbits(16), latency=latency
        )
        self.schedules_with_admissions = 0
        self._rng, self._one_key = rng, one_key
        self._liars = [world.limiter(n % replicas, LIAR) for n in range(3)]
        self._honest = [world.limiter(n % replicas, HONEST) for n in range(2)]
        self._refunded = self._lost = 0.0
        for limiter in self._honest:
            allowance = limiter.permits.allowance
            allowance.set_aside = partial(self._set_aside, allowance, allowance.set_aside)
            draws = limiter.permits.draws
            allowance.give_back = partial(self._give_back, allowance, draws, allowance.give_back)
            draws.unseat = partial(self._unseat, draws, draws.unseat)

    def run_minute(self, number, log):
        world, rng = self.world, self._rng
        world.run_until(number * MINUTE + 1)
        self._refunded = self._lost = 0.0
        calls = (self.take, self.take, self.charge, self.refund, self.refund, self.all_charge)
        faults = (self.restart, self.restart, self.reload, self.move)
        for step in range(_STEPS):
            admissions, act = world.admissions, rng.choice(faults if step % 5 == 2 else calls)
            log(f"{world.now:8.3f}", act.__name__, act())
            if step % 5 == 4:
                self._call(rng.choice(self._honest), rng.choice((1, 3, 10)), rng.choice(("", KEY)))
            world.run(rng.choice((0, 0, 0.005, 0.05, 0.3, 1.0)))
            self.schedules_with_admissions += step % 5 == 4 and world.admissions > admissions
        # By then a stopped replica's row has ended, and with it what that held.
        world.run_until(number * MINUTE + 45)
        for key in (KEY, ""):
            self._drain(key)
        self._check(number, log)

    def take(self):
        size, key = self._rng.choice((1, 5, 20, 30)), self._key()
        self._call(self._rng.choice(self._liars), size, key)
        return size, key

    def charge(self):
        return self._adjust(self._rng.choice(self._liars), self._rng.choice(_LIES))

    def refund(self):
        return self._adjust(self._rng.choice(self._liars), -self._rng.choice(_LIES))

    def all_charge(self):
        return [self._adjust(liar, 1e7) for liar in self._liars]

    def restart(self):
        place = self._rng.randrange(len(self.world.brokers))
        if not self.world.brokers[place].closing:
            self.world.shut_down(place, down=self._rng.choice((2.5, 4.0)), warns=True)
        return place

    def reload(self):
        """The resources change places, so every member needs a new seat."""
        spec = self.world.spec
        self.world.reload(replace(spec, resources=spec.resources[::-1]))

    def move(self):
        limiter = self._rng.choice(self._liars + self._honest)
        self.world.hop(limiter.client, self._rng.randrange(len(self.world.brokers)))

    def _key(self):
        return KEY if self._one_key else self._rng.choice(("", KEY, "other"))

    def _call(self, limiter, size, key):
        if limiter.is_ready:
            limiter.try_acquire({RESOURCE: size}, key=key)

    def _adjust(self, liar, amount):
        if liar.is_ready:
            self._refunded += max(-amount, 0.0)
            liar.adjust({RESOURCE: amount}, key := self._key())
            return amount, key
        return None

    def _set_aside(self, allowance, set_aside):
        # It comes back only if the old replica is still there to hear of it.
        self._lost += sum(bucket.allowance for bucket in allowance.counted)
        set_aside()

    def _give_back(self, allowance, draws, give_back):
        # Between two seats, there is no replica to hear of it.
        self._lost += sum(bucket.allowance for bucket in allowance.counted) * (not draws.is_seated)
        give_back()

    def _unseat(self, draws, unseat):
        # A draw that was granted as its stream broke counts as spent.
        self._lost += sum(sum(draw.amounts) for draw in draws._sent.values())
        unseat()

    def _drain(self, key):
        for size in (20, 4, 1):
            told = [True]
            while told[-1]:
                told.append(None)
                self._honest[0].acquire({RESOURCE: size}, 0.6, partial(told.__setitem__, -1), key)
                assert self.world.wait_for(lambda: told[-1] is not None, 3.0), "no answer"  # noqa: B023

    def _check(self, minute, log):
        for name, key, amount in (("the pool", None, OF_POOL), ("the key", KEY, OF_KEY)):
            honest, liar = (self.world.got[minute, tenant, key] for tenant in (HONEST, LIAR))
            log(f"minute {minute}: of {name}, the honest tenant got {honest} and the liar {liar}")
            if (total := honest + max(liar - self._refunded, 0.0)) > amount + _ROUNDING:
                raise BrokenPromiseError(f"{total:g} were admitted in a window of {name}")
            # A remainder of less than one permit is of no use.
            least = amount - OF_LIAR - self._lost - 1
            if honest < least and (key is None or self._one_key):
                raise BrokenPromiseError(f"the liar left {honest:g} of {name}, not {least:g}")
        if (net := self.world.got[minute, LIAR, None] - self._refunded) > OF_LIAR + _ROUNDING:
            raise BrokenPromiseError(f"{net:g} were admitted in a window of the liar's own quota")


def run_liar(seed, *, recover=True, log=lambda *line: None):
    """Twenty schedules. Every minute ends with the check, so `recover` changes nothing."""
    rng = random.Random(seed)
    setup = {
        "replicas": rng.choice((1, 2, 3)),
        "latency": rng.choice((0.002, 0.01)),
        "one_key": rng.random() < 0.5,
        "unlisted": rng.random() < 0.3,
    }
    log(setup)
    trial = LiarTrial(rng, **setup)
    for minute in range(_MINUTES):
        trial.run_minute(minute, log)
    return trial
