"""How clients find a replica, and how one that is told to stop hands them over."""

import socket
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from commonpool import Client
from tests.broker.books.desks import RedisDesk
from tests.chaos.links import Network
from tests.chaos.rig import paused
from tests.live import eventually, metric
from tests.redis_servers import HOST, Server, free_port
from tests.streams import PATIENCE

pytestmark = pytest.mark.integration

# No lease ends during a test, so capacity changes hands only by a hand-over.
CONFIG = "pools: {p: {policy: level, lease: 1h, resources: {r: 12}}}"
# Kubernetes's default, after which it kills the process.
GRACE_PERIOD = 30


@pytest.fixture(scope="module")
def redis():
    with Server() as redis:
        with RedisDesk(redis.url) as desk:
            # Known to be new, it spares the pool the wait at a first start.
            desk.register(intact=True)
        yield redis


@pytest.fixture(scope="module")
def staying(serve_for_module, redis):
    broker = serve_for_module(CONFIG, "--redis", redis.url)
    eventually(lambda: metric(broker, "commonpool_recovering") == 0)
    return broker


def holds(share, amount):
    return share.granted["r"] == pytest.approx(amount)


@pytest.mark.parametrize("name", ["localhost", "dns:///localhost"])
def test_a_client_takes_a_dns_name(staying, name):
    with Client(staying.address.replace(HOST, name), timeout=PATIENCE) as client:
        share = client.join("p")
        eventually(lambda: holds(share, 12))


def test_a_client_gets_past_a_dead_address_and_a_silent_one(staying):
    with Network() as network, socket.create_server((HOST, 0)) as silent:
        link = network.link(int(staying.address.rpartition(":")[2]))
        link.cut()
        addresses = [f"{HOST}:{silent.getsockname()[1]}", f"{HOST}:{free_port()}", link.address]
        with ThreadPoolExecutor() as threads, Client(addresses, timeout=PATIENCE) as client:
            joining = threads.submit(client.join, "p")
            silent.settimeout(PATIENCE)
            # The broker is out of reach until the client is waiting on the silent one.
            with silent.accept()[0]:
                link.mend()
                eventually(lambda: holds(joining.result(), 12))


def test_sigterm_turns_readiness_off_moves_clients_and_exits(serve, redis, staying):
    leaving = serve(CONFIG, "--redis", redis.url)
    with Network() as network:
        link = network.link(int(staying.address.rpartition(":")[2]))
        link.cut()
        with (
            Client([leaving.address, link.address], timeout=PATIENCE) as client,
            Client(leaving.address, timeout=PATIENCE) as stranded,
            Client(staying.address, timeout=PATIENCE) as newcomer,
            grpc.insecure_channel(leaving.address) as channel,
        ):
            # The one with nowhere to go keeps the broker draining for as long as it ever does.
            moving, kept = client.join("p"), stranded.join("p", want={"r": 2})
            eventually(lambda: holds(moving, 10) and holds(kept, 2))
            eventually(lambda: metric(leaving, "commonpool_replicas") == 2)
            health = health_pb2_grpc.HealthStub(channel).Watch(health_pb2.HealthCheckRequest())
            states = (health_pb2.HealthCheckResponse.ServingStatus.Name(r.status) for r in health)
            assert "SERVING" in states
            link.mend()

            leaving.process.terminate()
            eventually(lambda: leaving.get("/readyz") == (503, "shutting down\n"))
            assert next(states) == "NOT_SERVING"
            assert leaving.process.wait(GRACE_PERIOD) == 0

            eventually(lambda: metric(staying, "commonpool_members") == 1)
            eventually(lambda: holds(moving, 10) and holds(kept, 2))
            share = newcomer.join("p")
            eventually(lambda: holds(moving, 5) and holds(share, 5))
    assert not [line for line in leaving.log if "Traceback" in line]


def test_sigterm_ends_a_broker_whose_redis_is_silent(serve):
    with Server() as redis:
        broker = serve(CONFIG, "--redis", redis.url)
        with Client(broker.address, timeout=PATIENCE) as client:
            client.join("p")
            with paused(redis.process):
                broker.process.terminate()
                assert broker.process.wait(GRACE_PERIOD) == 0
    assert not [line for line in broker.log if "Traceback" in line]
