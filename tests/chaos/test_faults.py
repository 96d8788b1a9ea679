"""Every fault once, on a small rig. The promise must hold and service must come back, at any speed.

`python -m tests.chaos` is the long run, which also measures what each fault costs.
"""

import contextlib
import json
from datetime import datetime

import pytest

from tests.chaos.episode import suffer
from tests.chaos.faults import FAULTS, TOPOLOGIES
from tests.chaos.rig import SKEW, Rig

pytestmark = pytest.mark.integration

# Two primaries at once are outside the promise.
LONG_RUN_ONLY = {"sentinel_failover_with_two_primaries"}


def small_rig(topology="single", without=None):
    pools = ("level", "restless-level", "restless-binary", "pressed-rate", "quota-rate")
    return Rig(TOPOLOGIES[topology](), 1.0, 3, pools, round_="1s", without=without)


class Rigs(contextlib.ExitStack):
    """One rig at a time, which goes on to the next test unless its own has failed."""

    _kept = None

    @contextlib.contextmanager
    def use(self, topology):
        kept, self._kept = self._kept, None
        if kept is None or kept[0] != topology:
            self.close()
            kept = topology, self.enter_context(small_rig(topology))
        yield kept[1]
        self._kept = kept


@pytest.fixture(scope="module")
def rigs():
    with Rigs() as rigs:
        yield rigs


def test_one_replica_and_one_client_have_the_wrong_time(rigs):
    with rigs.use("single") as rig:
        first, second = (
            datetime.fromisoformat(json.loads(line)["time"]).timestamp()
            for replica in rig.replicas
            for line in [next(line for line in replica.log if '"listen"' in line)]
        )
        assert second - first >= SKEW
        walls = rig.checker.walls
        assert walls["client-0"] < first < walls["client-1"]
        assert rig.breaches() == []


@pytest.mark.parametrize("name", [name for name in FAULTS if name not in LONG_RUN_ONLY])
def test_the_promise_holds_and_service_comes_back(rigs, name):
    with rigs.use(FAULTS[name].topology) as rig:
        suffer(rig, FAULTS[name])
        assert rig.breaches() == []


def test_a_server_that_was_promoted_restarts_as_a_primary(rigs):
    with rigs.use("single") as rig:
        for name in ("redis_demoted_with_sockets_open", "redis_restarted_empty"):
            suffer(rig, FAULTS[name])
        assert rig.redis.is_primary()
        assert rig.breaches() == []
