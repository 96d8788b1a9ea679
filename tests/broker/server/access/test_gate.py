"""Tokens, on a real broker."""

import json

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from commonpool import Client, DeniedError
from commonpool.v1 import admin_pb2, broker_pb2
from tests.live import command, eventually, metric
from tests.streams import EXCHANGE, PATIENCE, RawStream, bearer, join

CONFIG = """
pools:
  open: {policy: level, lease: 1h, resources: {r: 100}}
  private: {policy: level, lease: 1h, allow: [checkout], resources: {r: 100}}
  rotating: {policy: level, lease: 1h, resources: {r: 100}}
"""
# Every token here has this word in it, so that one search of the log finds any of them.
SECRET = "sesame"
CHECKOUT, SEARCH, ADMIN, OTHER_ADMIN, WRONG, OLD, NEW = (
    f"{SECRET}-{number}-0123456789" for number in range(7)
)
SERVICES = [
    service
    for module in (broker_pb2, admin_pb2, reflection_pb2)
    for service in module.DESCRIPTOR.services_by_name.values()
]
METHODS = [f"/{s.full_name}/{method.name}" for s in SERVICES for method in s.methods]
LIST_POOLS = "/commonpool.v1.AdminService/ListPools"
UNAUTHENTICATED, DENIED = grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secrets")
    (folder / "tenants").mkdir()
    (folder / "tenants" / "checkout").write_text(f"{CHECKOUT}\n")
    (folder / "admin").write_text(f"{ADMIN}\n")
    return folder


@pytest.fixture(scope="module")
def broker(serve_for_module, folder):
    flags = ["--token-dir", folder / "tenants", "--admin-token-file", folder / "admin"]
    env = {"COMMONPOOL_TOKENS": f"search={SEARCH}", "COMMONPOOL_ADMIN_TOKEN": OTHER_ADMIN}
    return serve_for_module(CONFIG, *flags, "--log-level", "debug", env=env)


@pytest.fixture(autouse=True)
def _no_token_is_ever_shown(broker):
    yield
    assert SECRET not in "\n".join([*broker.log, broker.get("/metrics")[1]])


@pytest.fixture(scope="module")
def channel(broker):
    with grpc.insecure_channel(broker.address) as channel:
        yield channel


def status(channel, method, metadata):
    """How a call with one empty message ends. On the wire, any kind of RPC is a stream."""
    call = channel.stream_stream(method)(iter([b""]), PATIENCE, metadata)
    try:
        list(call)
    except grpc.RpcError as error:
        assert SECRET not in error.details()  # noqa: PT017
    return call.code()


def test_these_are_all_the_services_that_it_has(channel):
    ask = reflection_pb2.ServerReflectionRequest(list_services="")
    stub = reflection_pb2_grpc.ServerReflectionStub(channel)
    (answer,) = stub.ServerReflectionInfo(iter([ask]), metadata=bearer(ADMIN))
    names = {service.name for service in answer.list_services_response.service}
    assert names == {"grpc.health.v1.Health", *(service.full_name for service in SERVICES)}


@pytest.mark.parametrize("method", [*METHODS, "/commonpool.v2.Later/Call"])
def test_every_rpc_refuses_a_missing_or_wrong_token(channel, method):
    right = CHECKOUT if method == EXCHANGE else ADMIN
    for metadata in (
        (),
        *map(bearer, ("", WRONG, right[:-1], f"{right}0", right.upper())),
        [("authorization", right)],
        [("authorization", f"Basic {right}")],
        [("token", f"Bearer {right}")],
    ):
        assert status(channel, method, metadata) == UNAUTHENTICATED, metadata


@pytest.mark.parametrize("method", METHODS)
def test_every_rpc_takes_only_its_own_kind_of_token(channel, method):
    for token in (CHECKOUT, SEARCH, ADMIN, OTHER_ADMIN):
        code = status(channel, method, bearer(token))
        if (token in (CHECKOUT, SEARCH)) == (method == EXCHANGE):
            # An empty request names no pool.
            assert code in (grpc.StatusCode.OK, grpc.StatusCode.NOT_FOUND), token
        else:
            assert code == DENIED, token


def test_health_needs_no_token(channel, broker):
    stub, ask = health_pb2_grpc.HealthStub(channel), health_pb2.HealthCheckRequest()
    serving = health_pb2.HealthCheckResponse.SERVING
    eventually(lambda: stub.Check(ask).status == serving)
    watch = stub.Watch(ask)
    assert next(watch).status == serving
    watch.cancel()


def test_refusals_are_counted(channel, broker):
    def counts():
        name = "commonpool_refused_streams_total"
        return [metric(broker, name, reason=why) for why in ("unauthenticated", "denied")]

    strangers, denied = counts()
    for token in (WRONG, WRONG, CHECKOUT):
        status(channel, LIST_POOLS, bearer(token))
    now = counts()
    assert (now[0] - strangers, now[1] - denied) == (2, 1)


@pytest.mark.parametrize("tenant", [None, "search"])
def test_a_token_acts_as_its_tenant(broker, tenant):
    with Client(broker.address, token=SEARCH, tenant=tenant, timeout=PATIENCE) as client:
        share = client.join("open", want={"r": 7})
        eventually(lambda: share.granted == {"r": 7})
        assert metric(broker, "commonpool_tenant_granted", pool="open", tenant="search") >= 7


@pytest.mark.parametrize(
    ("token", "tenant", "pool", "cause"),
    [
        (None, "checkout", "open", "set COMMONPOOL_TOKEN"),
        (WRONG, "checkout", "open", "not valid"),
        (ADMIN, "checkout", "open", "admin token cannot join"),
        (SEARCH, "checkout", "open", "acts as tenant 'search', not 'checkout'"),
        (SEARCH, "checkout", "private", "acts as tenant 'search', not 'checkout'"),
        (SEARCH, None, "private", "does not allow tenant 'search'"),
    ],
)
def test_a_client_is_told_why_it_is_denied(broker, token, tenant, pool, cause):
    client = Client(broker.address, token=token, tenant=tenant, timeout=PATIENCE)
    with client, pytest.raises(DeniedError, match=cause) as denial:
        client.join(pool)
    assert SECRET not in str(denial.value)


def test_a_pool_is_suggested_only_to_the_tenants_that_it_allows(broker):
    for token, allowed in ((CHECKOUT, True), (SEARCH, False)):
        with RawStream(broker.address, bearer(token)) as stream:
            stream.send(join(1, "privat"))
            assert ("private" in stream.answer().end.detail) == allowed


def test_another_tenants_ticket_takes_nothing_from_it(broker):
    with Client(broker.address, token=CHECKOUT, timeout=PATIENCE) as client:
        share = client.join("open", want={"r": 9})
        eventually(lambda: share.granted == {"r": 9})
        with RawStream(broker.address, bearer(SEARCH)) as stream:
            stream.send(join(1, "open", ticket=share._member._ticket, holds={"r": 9}))
            assert stream.answer().grant.amounts == [0]
            stream.send(broker_pb2.Note(member=1, leave={}))
            stream.finish()
        assert metric(broker, "commonpool_tenant_granted", pool="open", tenant="checkout") == 9


def test_the_command_sends_the_admin_token(broker, folder):
    words = ("pool", "list", "--json", "--broker", broker.address)
    listed = command(*words, "--admin-token-file", folder / "admin")
    assert len(json.loads(listed.stdout)["pools"]) == 3
    refused = command(*words, env={"COMMONPOOL_ADMIN_TOKEN": CHECKOUT})
    assert (refused.returncode, "needs the admin token" in refused.stderr) == (1, True)


def test_a_tenants_token_is_rotated_under_a_running_client(broker, channel, folder, tmp_path):
    def accepts(token):
        return status(channel, EXCHANGE, bearer(token)) == grpc.StatusCode.OK

    ours, theirs = folder / "tenants" / "batch", tmp_path / "token"
    for file in (ours, theirs):
        file.write_text(OLD)
    eventually(lambda: accepts(OLD))
    with (
        Client(broker.address, token=theirs, timeout=PATIENCE) as client,
        RawStream(broker.address, bearer(OLD)) as stale,
    ):
        share = client.join("rotating", want={"r": 5})
        stale.send(join(1, "rotating"))
        stale.answer()
        ours.write_text(f"{NEW}\n{OLD}\n")
        eventually(lambda: accepts(NEW))
        assert accepts(OLD)
        theirs.write_text(NEW)
        ours.write_text(f"{NEW}\n#{OLD}\n")
        assert stale.ending()[0] == UNAUTHENTICATED
        assert not accepts(OLD)
        assert not accepts(f"#{OLD}")
        assert share.granted == {"r": 5}
        share.set_want({"r": 6})
        eventually(lambda: share.granted == {"r": 6})
    ours.unlink()
    eventually(lambda: not accepts(NEW))


def test_the_admin_token_is_rotated_and_a_broken_file_changes_nothing(broker, channel, folder):
    def accepted():
        codes = {token: status(channel, LIST_POOLS, bearer(token)) for token in (ADMIN, NEW)}
        return [token for token, code in codes.items() if code == grpc.StatusCode.OK]

    def valid():
        return metric(broker, "commonpool_config_valid", source="tokens")

    (folder / "admin").write_text(f"{NEW} {OLD}")
    eventually(lambda: valid() == 0 and any("admin:1: a token is" in line for line in broker.log))
    assert accepted() == [ADMIN]
    for text, tokens in ((NEW, [NEW]), ("", []), (ADMIN, [ADMIN])):
        (folder / "admin").write_text(text)
        eventually(lambda tokens=tokens: accepted() == tokens and valid() == 1)


def test_an_empty_token_folder_lets_nobody_in(serve, tmp_path):
    with grpc.insecure_channel(serve(CONFIG, "--token-dir", tmp_path).address) as channel:
        for metadata in ((), bearer(CHECKOUT)):
            assert {status(channel, method, metadata) for method in METHODS} == {UNAUTHENTICATED}
