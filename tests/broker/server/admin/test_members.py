"""`members` and `evict`, with two real replicas."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from commonpool import Client, DeniedError
from commonpool.v1 import admin_pb2 as admin
from commonpool.v1 import broker_pb2 as wire
from commonpool.v1.admin_pb2_grpc import AdminServiceStub
from commonpool_broker.books.codec import key_of
from tests.api import Api, detail
from tests.live import command, eventually, metric
from tests.replicas import two_replicas
from tests.streams import RawStream, join, report

pytestmark = pytest.mark.integration

CONFIG = """
pools:
  gpus: {policy: binary, lease: 3s, resources: {gpu: 2}}
  garage: {policy: binary, lease: 3s, resources: {bay: 1}}
  job: {policy: binary, lease: 6s, resources: {slot: 1}}
  memory: {policy: level, lease: 1h, resources: {ram: 16Gi}}
  moving: {policy: level, lease: 1h, resources: {r: 10}}
  gone: {policy: binary, lease: 1h, resources: {bay: 1}}
  crowd: {policy: level, lease: 1h, resources: {r: 1000}}
  api: {policy: level, lease: 3s, resources: {n: 1000/s}}
"""


@pytest.fixture(scope="module")
def site():
    with two_replicas(CONFIG) as (redis, brokers):
        for broker in brokers:
            eventually(lambda b=broker: metric(b, "commonpool_replicas", pool="api") == 2)
        yield redis, brokers


@pytest.fixture
def brokers(site):
    return site[1]


@contextlib.contextmanager
def stub(broker):
    with grpc.insecure_channel(broker.address) as channel:
        yield AdminServiceStub(channel)


def listed(broker, pool, **fields):
    with stub(broker) as calls:
        return calls.ListMembers(admin.ListMembersRequest(pool=pool, **fields), timeout=30)


def evict(broker, pool, member):
    with stub(broker) as calls:
        return calls.EvictMember(admin.EvictMemberRequest(pool=pool, member=member), timeout=30)


def run(broker, *words):
    done = command(*words, "--broker", broker.address)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def seat(stream, pool, **parts):
    """Joins and asks for 4. Gives the grant that has it."""
    stream.send(join(1, pool, **parts))
    grant = stream.answer().grant
    stream.send(report(1, 1, grant.sequence, holds=grant.amounts[0], want=4))
    while (grant := stream.answer().grant).amounts[0] < 4:
        pass
    return grant


def test_holders_that_ignore_a_recall_are_listed_and_one_is_evicted_from_the_other_replica(brokers):
    with (
        Client(brokers[0].address, name="first", timeout=30) as first,
        Client(brokers[1].address, name="second", timeout=30) as second,
    ):
        slots = [client.slots("gpus").hold(timeout=30) for client in (first, second)]
        run(brokers[0], "pool", "set-capacity", "gpus", "gpu=1")
        eventually(lambda: any(member.owes for member in listed(brokers[0], "gpus").members))
        members = json.loads(run(brokers[0], "members", "gpus", "--json"))
        assert {
            m["name"]: (m["tenant"], m["host"], m["pid"], m["address"], m["holds"]) for m in members
        } == dict.fromkeys(
            ("first", "second"),
            ("default", socket.gethostname(), os.getpid(), "127.0.0.1", {"gpu": 1}),
        )
        [victim] = [member["id"] for member in members if member["name"] == "second"]

        said = run(brokers[0], "evict", "gpus", victim, "--by", "on-call")
        assert re.fullmatch(f"Evicted {victim} .* free within 3 s.\n", said)
        assert slots[1].lost.wait(30)
        eventually(lambda: metric(brokers[0], "commonpool_granted", pool="gpus") == 1)
        assert [member.name for member in listed(brokers[1], "gpus").members] == ["first"]
        assert not slots[0].lost
    [entry] = [e for e in map(json.loads, brokers[0].log) if e.get("member") == victim]
    assert (entry["by"], entry["pid"], entry["level"]) == ("on-call", os.getpid(), "warning")
    assert "127.0.0.1" in entry["peer"]


def test_the_table_has_amounts_as_written_and_names_as_text(brokers):
    process = wire.Process(host="a\x1b[2J\nb", name="x" * 5000)
    with (
        Client(brokers[1].address, timeout=30) as client,
        RawStream(brokers[0].address) as stream,
    ):
        share = client.join("memory", want={"ram": 2**32})
        eventually(lambda: share.granted["ram"] == 2**32)
        seat(stream, "memory", process=process)
        _, large, odd = run(brokers[0], "members", "memory").splitlines()
    assert re.search(rf" {os.getpid()} +- +ram=4Gi for \ds +-$", large)
    assert re.search(r" a\\x1b\[2J\\nb +- +x{128} ", odd)


def test_a_member_keeps_its_id_as_it_moves_and_cannot_come_back_once_evicted(brokers):
    with RawStream(brokers[0].address) as stream:
        grant = seat(stream, "moving")
        [before] = listed(brokers[1], "moving").members
    # It names no process, as a client of the first release does not.
    assert (before.host, before.HasField("pid"), before.connected) == ("127.0.0.1", False, True)
    with RawStream(brokers[1].address) as stream:
        grant = seat(stream, "moving", ticket=grant.ticket, holds={"r": 4})
        for broker in brokers:
            [after] = listed(broker, "moving").members
            after.lease_ends_at = before.lease_ends_at
            assert after == before
    eventually(lambda: not listed(brokers[0], "moving").members[0].connected)

    assert evict(brokers[0], "moving", before.id).free_within == 3600
    eventually(lambda: listed(brokers[0], "moving").members[0].evicted)
    for broker in brokers:
        with RawStream(broker.address) as stream:
            stream.send(join(1, "moving", ticket=grant.ticket, holds={"r": 4}))
            end = stream.answer().end
        assert (end.reason, "evicted" in end.detail) == (wire.REASON_DENIED, True)
    # It may not have heard, so what it holds still counts.
    assert dict(listed(brokers[0], "moving").members[0].holds) == {"r": 4}


def test_pages_give_each_member_once_and_redis_has_nothing_of_them(site):
    redis, brokers = site
    with contextlib.ExitStack() as stack:
        for number, broker in enumerate(brokers):
            stream = stack.enter_context(RawStream(broker.address))
            pids = range(1 + 300 * number, 301 + 300 * number)
            stream.send(*(join(n, "crowd", process=wire.Process(host="rack", pid=n)) for n in pids))
            for _ in pids:
                stream.answer()
        members, token, pages = [], "", 0
        while token or not pages:
            page = listed(brokers[pages % 2], "crowd", page_size=250, page_token=token)
            members, token, pages = [*members, *page.members], page.next_page_token, pages + 1
        assert (pages, sorted(member.pid for member in members)) == (3, list(range(1, 601)))
        assert [member.id for member in members] == sorted(member.id for member in members)
        assert len(listed(brokers[0], "crowd", page_size=10**6).members) == 500
        assert len(json.loads(run(brokers[1], "members", "crowd", "--json"))) == 600
        stored = b"".join(redis.client.hgetall(key_of("crowd")).values())
        assert (len(stored) < 4000, b"rack" in stored) == (True, False)


def test_an_evicted_hold_cannot_be_renewed_on_any_replica_and_its_slot_comes_free(brokers):
    with Api(brokers[0]) as here, Api(brokers[1]) as there:
        hold = here.hold("garage", agent="van-7", wait=30)
        [before] = listed(brokers[0], "garage").members
        assert (before.name, before.host) == ("HTTP hold of van-7", "127.0.0.1")
        assert there.renew(hold).status_code == 200
        assert [member.id for member in listed(brokers[0], "garage").members] == [before.id]
        assert metric(brokers[0], "commonpool_admitted_requests_total", pool="garage") == 1
        evict(brokers[1], "garage", before.id)
        assert "stop using its slots" in detail(there.renew(hold), 404)
        assert "stop using its slots" in detail(here.renew(hold), 404)
        assert here.hold("garage", wait=30).json()["token"] > hold.json()["token"]


def test_an_evicted_limiter_raises_even_in_a_wait_and_the_client_may_join_anew(brokers):
    with Client(brokers[1].address, timeout=30) as client, ThreadPoolExecutor() as threads:
        limiter = client.limiter("api", offline="allow")
        limiter.pause(600)
        waiting = threads.submit(limiter.acquire, timeout=60)
        evict(brokers[0], "api", listed(brokers[0], "api").members[0].id)
        for call in (waiting.result, limiter.try_acquire):
            with pytest.raises(DeniedError, match="evicted"):
                call()
        client.limiter("api").acquire(timeout=30)


def test_an_evicted_command_is_asked_to_stop(brokers):
    script = "trap 'echo stopping; exit' TERM; echo ready; while :; do sleep 0.05; done"
    words = ["run", "--broker", brokers[0].address, "job", "--", "/bin/sh", "-c", script]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "commonpool_broker", *words], **pipes) as job:
        try:
            assert job.stdout.readline() == "ready\n"
            [member] = listed(brokers[1], "job").members
            assert (member.name, member.pid) == ("run sh", job.pid)
            evict(brokers[1], "job", member.id)
            output, errors = job.communicate(timeout=60)
        finally:
            job.kill()
    assert (job.returncode != 0, output, "evicted" in errors) == (True, "stopping\n", True)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["members", "gpu"], 'did you mean "gpus"?'),
        (["evict", "crowd", "0"], 'has no member "0"; `commonpool members` lists'),
    ],
)
def test_a_mistake_gets_its_cause_and_evicts_nobody(brokers, words, complaint):
    done = command(*words, "--broker", brokers[0].address)
    assert (done.returncode, complaint in done.stderr) == (2, True), done.stderr


def test_a_replica_that_does_not_answer_is_named_as_missing():
    with two_replicas("pools: {p: {policy: level, lease: 1h, resources: {r: 1}}}") as (_, pair):
        eventually(lambda: metric(pair[0], "commonpool_replicas") == 2)
        pair[1].process.kill()
        members = command("members", "p", "--json", "--broker", pair[0].address)
        assert (members.returncode, json.loads(members.stdout)) == (0, [])
        assert members.stderr == "1 replica did not answer, so its members are left out.\n"
        assert "so its callers are left out" in run(pair[0], "status")
        done = command("evict", "p", "0", "--broker", pair[0].address)
        assert (done.returncode, "try again" in done.stderr) == (1, True)


@pytest.mark.parametrize("was_evicted", [False, True])
def test_a_holder_that_is_known_to_be_gone_is_freed_at_once(brokers, was_evicted):
    with Api(brokers[0]) as here, Api(brokers[1]) as there:
        hold = here.hold("gone", wait=30)
        [member] = eventually(lambda: [m for m in listed(brokers[1], "gone").members if m.holds])
        if was_evicted:
            evict(brokers[1], "gone", member.id)
        assert there.hold("gone").status_code == 429
        said = run(brokers[1], "evict", "gone", member.id, "--now")
        assert "If it is still at work, the pool is over capacity" in said
        later = there.hold("gone", wait=30)
        assert (later.status_code, here.renew(hold).status_code) == (201, 404)
        there.release(later)
    eventually(lambda: any("freed at once" in line for line in brokers[1].log))
