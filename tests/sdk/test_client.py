"""Errors at the front door, and the ends of a client."""

import copy
import pickle
import socket
import subprocess
import sys

import pytest

import commonpool
from commonpool import (
    Client,
    ClosedError,
    CommonpoolError,
    DeniedError,
    UnavailableError,
    UsageError,
    aio,
    costs,
    httpx,
    testing,
)
from commonpool._base.errors import ExitingError, InheritedError
from tests.live import eventually

POOLS = """
pools:
  api: {policy: level, resources: {requests: 1/h}}
  cluster: {policy: level, lease: 1h, resources: {cpu: 12}}
  garage: {policy: binary, resources: {charger: 0, bay: 1}}
  private: {policy: level, allow: [staff], resources: {cpu: 1}}
"""


@pytest.fixture(scope="module")
def broker(serve_for_module):
    return serve_for_module(POOLS)


@pytest.fixture
def nobody():
    """An address that is ours, and where nothing listens."""
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{taken.getsockname()[1]}"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.join("clustre"), "clustre.*did you mean .cluster"),
        (lambda c: c.limiter("nothing"), "nothing"),
        (lambda c: c.slots("nothing"), "nothing"),
        (lambda c: c.join(""), "the pool is ''; give a string"),
        (lambda c: c.limiter(None), "the pool is None; give a string"),
        (lambda c: c.limiter("garage"), "hands out slots; use client.slots"),
        (lambda c: c.limiter("cluster"), "has no rate to limit.*500/min"),
        (lambda c: c.slots("api"), "has no slots; use client.limiter"),
        (lambda c: c.limiter("api").acquire({"request": 1}), "did you mean 'requests'"),
        (lambda c: c.limiter("api").acquire(-1), "the amount is -1; give a number from 0"),
        (lambda c: c.limiter("api").try_acquire(float("nan")), "the amount is nan"),
        (lambda c: c.limiter("api").adjust(float("nan")), "the amount is nan"),
        (lambda c: c.limiter("api").acquire(timeout=-1), "the timeout is -1; give 0 or more"),
        (lambda c: c.limiter("api").pause("1"), "the pause is '1'"),
        (lambda c: c.slots("garage").hold("chargr"), "did you mean 'charger'"),
        (lambda c: c.slots("garage").hold(), "name one of: charger, bay"),
        (lambda c: c.slots("garage").hold("bay", agent=1.5), "give a string or a whole number"),
        (lambda c: c.join_many("cluster", 0), "agents must be a whole number from 1"),
        (lambda c: c.join_many("cluster", 10**9), "agents must be a whole number from 1"),
        (lambda c: c.join("cluster", cost=3), "the cost is 3; give a function"),
        (lambda c: c.join("cluster", averages="{}"), "saved averages are damaged"),
        (lambda c: pickle.dumps(c.limiter("api")), "make a new Client there"),
        (lambda c: copy.deepcopy(c), "cannot be copied"),
    ],
)
def test_a_mistake_says_what_to_do_and_leaves_the_client_usable(connect, call, message):
    client = connect()
    with pytest.raises(UsageError, match=message):
        call(client)
    assert client.join("cluster", want={"cpu": 0}).granted == {"cpu": 0}


def test_a_tenant_that_is_not_allowed_is_denied(connect):
    with pytest.raises(DeniedError, match="visitors"):
        connect(tenant="visitors").join("private")
    assert connect(tenant="staff").join("private").round >= 0


@pytest.mark.parametrize("call", [Client.join, Client.limiter, Client.slots])
def test_an_unreachable_broker_is_named_with_the_way_out(nobody, call):
    with Client(nobody, timeout=0.1) as client, pytest.raises(UnavailableError) as caught:
        call(client, "api")
    assert f"no broker at {nobody} answered within 0.1 s" in str(caught.value)
    assert "commonpool serve" in str(caught.value)


def test_a_dead_address_in_the_list_is_passed_over(broker, nobody):
    for addresses in ([nobody, broker.address], f"{broker.address}, {nobody}"):
        with Client(addresses, timeout=30) as client:
            share = client.join("cluster")
            eventually(lambda: share.granted == {"cpu": 12})  # noqa: B023


def test_closing_frees_everything_and_ends_every_wait(connect, background):
    client = connect()
    share, limiter, slots = client.join("cluster"), client.limiter("api"), client.slots("garage")
    slot = slots.hold("bay")
    waits = [background(limiter.acquire, 2), background(limiter.acquire, 2)]
    waits.append(background(slots.hold, "charger"))
    eventually(lambda: len(limiter._permits.wakes) == 2)
    client.close()
    client.close()
    assert all(isinstance(wait.exception(30), ClosedError) for wait in waits)
    assert share.granted == {"cpu": 0}
    assert slot.lost.is_set()
    for call in (limiter.try_acquire, lambda: client.limiter("api"), lambda: client.join("api")):
        with pytest.raises(ClosedError, match="closed; make a new one"):
            call()
    heir = connect().join("cluster")
    eventually(lambda: heir.granted == {"cpu": 12})


def test_a_limiter_waits_out_a_broker_that_starts_late(serve):
    late = serve(POOLS.replace("1/h", "100/s"))
    late.stop()
    with Client(late.address, timeout=0.05) as client:
        with pytest.raises(UnavailableError):
            client.limiter("api")
        late.start()

        def joined():
            try:
                return client.limiter("api")
            except UnavailableError:
                return None

        limiter = eventually(joined)
        eventually(limiter.try_acquire)


def test_the_errors_are_one_family_that_standard_handlers_catch():
    family = {
        name: getattr(commonpool, name) for name in commonpool.__all__ if name.endswith("Error")
    }
    assert all(issubclass(error, CommonpoolError) for error in family.values())
    for name, standard in [
        ("UsageError", ValueError),
        ("UnavailableError", ConnectionError),
        ("DeniedError", PermissionError),
        ("WaitTimeoutError", TimeoutError),
    ]:
        error = pickle.loads(pickle.dumps(family[name]("why")))
        assert isinstance(error, standard)
        assert str(error) == "why"


def test_the_import_loads_nothing_heavy_and_starts_nothing():
    code = """
import sys, threading, grpc, numpy
before = set(sys.modules)
import commonpool
assert threading.active_count() == 1
print(*set(sys.modules) - before)
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "commonpool._client" in loaded
    unwanted = {"commonpool_broker", "redis", "prometheus_client", "httpx"}
    assert not loaded & (unwanted | {"numpy.random", "dataclasses", "difflib", "multiprocessing"})


def test_a_public_class_shows_the_module_that_users_import_it_from():
    modules = [commonpool, aio, costs, testing, httpx]
    for module in modules:
        classes = [c for name in module.__all__ if isinstance(c := getattr(module, name), type)]
        assert {each.__module__ for each in classes} == {module.__name__}


@pytest.mark.parametrize("why", [InheritedError, ExitingError])
def test_a_private_reason_for_closing_reaches_callers_as_the_public_error(why):
    client = testing.FakeClient(rates={"api": {"requests": 1}})
    limiter = client.limiter("api")
    client._seating.close(why("the cause"))
    for call in (limiter.acquire, lambda: client.join("api")):
        with pytest.raises(commonpool.ClosedError, match="the cause") as raised:
            call()
        assert raised.type is commonpool.ClosedError
