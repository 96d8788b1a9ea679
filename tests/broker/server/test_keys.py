"""What operators and callers can do with keys, on two real replicas."""

import contextlib
import json
import subprocess
import sys
import time
from urllib.parse import quote

import pytest

from commonpool import Client, WaitTimeoutError
from tests.api import Api, detail
from tests.live import command, eventually, metric, samples
from tests.replicas import replicas

pytestmark = pytest.mark.integration

PATIENCE = 30.0
API = {
    "resources": {"n": {"capacity": "unlimited", "per_key": "2/h"}},
    "plans": {"pro": {"n": "5/h"}},
}
EXPORTS = {
    "policy": "binary",
    "lease": "1h",
    "resources": {"export": {"capacity": 9, "per_key": 1}},
    "plans": {"pro": {"export": 2}},
}
POOLS = {
    **dict.fromkeys(("api", "top"), API),
    "few": API | {"max_keys": 20},
    "private": API | {"allow": ["other"]},
    "exports": EXPORTS,
    "plain": {"resources": {"n": "5/s"}},
}
SHOP, OTHER, ADMIN, VIEWER = (f"sesame-{n}-0123456789" for n in range(4))
TOKENS = {
    "COMMONPOOL_TOKENS": f"shop={SHOP},other={OTHER}",
    "COMMONPOOL_ADMIN_TOKEN": ADMIN,
    "COMMONPOOL_VIEWER_TOKEN": VIEWER,
}
ODD_KEY = "a/b?c %2F\x1b[2J\n<b>é"


@pytest.fixture(scope="module")
def brokers():
    with replicas(2, json.dumps({"pools": POOLS}), env=TOKENS) as (_, brokers):
        yield brokers


@pytest.fixture
def client(brokers):
    """It is on the second replica, and operators use the first."""
    with Client(brokers[1].address, token=SHOP, timeout=PATIENCE) as client:
        yield client


@pytest.fixture
def as_(brokers):
    with contextlib.ExitStack() as stack:
        yield lambda token, replica=0: stack.enter_context(Api(brokers[replica], token))


def key_command(broker, *words, token=ADMIN):
    return command("key", *words, "--broker", broker.address, env={"COMMONPOOL_ADMIN_TOKEN": token})


def shown(broker, *words):
    done = key_command(broker, *words, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def path(key, pool="api"):
    return f"/v1/pools/{pool}/keys/{quote(key, safe='')}"


def limits(limiter, key, plan=None):
    return [each.limit for each in limiter.usage(key=key, plan=plan, timeout=PATIENCE)]


def admitted(limiter, count, **call):
    return sum(bool(limiter.check(timeout=PATIENCE, **call)) for _ in range(count))


def test_support_sees_resets_and_raises_a_customer_s_count(brokers, client):
    here, limiter = brokers[0], client.limiter("api")
    assert admitted(limiter, 3, key="ann") == 2
    [usage] = shown(here, "show", "api", "ann", "--plan", "pro")["usage"]
    assert (usage["limit"], usage["used"], usage["left"]) == ("5/h", 2, 3)
    assert "2/h" in key_command(here, "reset", "api", "ann", "--by", "ada").stdout
    eventually(lambda: limiter.check(2, key="ann"))
    assert shown(here, "set", "api", "ann", "n=3/h", "--by", "ada")["override"]["by"] == "ada"
    eventually(lambda: limits(limiter, "ann", "pro") == ["3/h"])
    assert admitted(limiter, 2, key="ann", plan="pro") == 1
    assert shown(here, "unset", "api", "ann")["override"] is None
    eventually(lambda: limits(limiter, "ann", "pro") == ["5/h"])
    logged = [json.loads(line) for line in here.log if '"key": "ann"' in line]
    assert [(each["by"], each.get("limits")) for each in logged[:2]] == [
        ("ada", None),
        ("ada", ["n=3/h"]),
    ]


def test_an_override_ends_by_itself(as_, client):
    limiter = client.limiter("api")
    reply = as_(ADMIN).put(path("bob"), json={"plan": "pro", "expires_in": 3})
    override = reply.json()["override"]
    assert override["until"] - override["at"] == pytest.approx(3, abs=0.01)
    eventually(lambda: limits(limiter, "bob") == ["5/h"])
    eventually(lambda: limits(limiter, "bob") == ["2/h"], every=0.1)
    assert time.time() >= override["until"] - 0.1


def test_an_override_and_a_count_outlive_a_restart(serve):
    broker = serve(json.dumps({"pools": {"api": API}}))
    shown(broker, "set", "api", "ann", "n=7/d", "n=4/h")
    with Client(broker.address, timeout=PATIENCE) as client:
        client.limiter("api").acquire(3, key="ann", timeout=PATIENCE)
    assert broker.stop() == 0
    broker.start()
    broker.wait_until_ready()
    usage = shown(broker, "show", "api", "ann")["usage"]
    assert [(each["limit"], each["left"]) for each in usage] == [("4/h", 1), ("7/d", 4)]


def test_who_may_read_a_key_and_who_may_change_it(brokers, as_):
    as_(ADMIN).put(path("cy"), json={"limits": {"n": "9/h"}, "by": "ada"})
    for token, by in ((ADMIN, "ada"), (VIEWER, "ada"), (SHOP, "")):
        assert as_(token).get(path("cy")).json()["override"]["by"] == by
    assert as_(SHOP).get(path("cy", "private")).status_code == 403
    assert as_(OTHER).get(path("cy", "private")).status_code == 200
    for token in (VIEWER, SHOP):
        assert as_(token).put(path("cy"), json={}).status_code == 403
        assert as_(token).delete(path("cy")).status_code == 403
        for words in (("set", "api", "cy", "n=1/h"), ("reset", "api", "cy")):
            assert key_command(brokers[0], *words, token=token).returncode == 1
    assert key_command(brokers[0], "top", "api", token=VIEWER).returncode == 0
    assert key_command(brokers[0], "top", "api", token=SHOP).returncode == 1
    assert as_(VIEWER, 1).get(path("cy")).json()["usage"][0]["limit"] == "9/h"


@pytest.mark.parametrize(
    ("pool", "body", "status", "cause"),
    [
        ("api", {"plan": "por"}, 400, 'did you mean "pro"'),
        ("api", {"limits": {"m": "1/h"}}, 400, 'counts no "m"'),
        ("api", {"limits": {"n": "5"}}, 400, 'the limit of "n"'),
        ("api", {"limits": {"n": ["1/h", "2/h"]}}, 400, "two limits for one window"),
        ("api", {"plan": "pro", "limits": {"n": "1/h"}}, 400, "not both"),
        ("api", {"expires_in": 5}, 400, "needs a plan or limits"),
        ("plain", {"limits": {"n": "1/h"}}, 400, "counts no keys"),
        ("none", {}, 404, "no pool"),
    ],
)
def test_a_bad_override_is_explained_and_changes_nothing(as_, pool, body, status, cause):
    assert cause in detail(as_(ADMIN).put(path("dee", pool), json=body), status)
    assert as_(ADMIN).get(path("dee")).json()["override"] is None


def test_top_has_both_replicas_keys_as_text_and_no_metric_has_a_key(brokers, client, as_):
    assert admitted(client.limiter("top"), 5, key=ODD_KEY) == 2
    statuses = [as_(SHOP).permits("top", key=key).status_code for key in (ODD_KEY, "quiet")]
    assert statuses == [429, 200]
    assert as_(SHOP).get(path(ODD_KEY, "top")).json()["usage"][0]["used"] == 2
    client.close()

    def top():
        listed = shown(brokers[0], "top", "top")["keys"]
        return [(each["key"], each["refused"], each["admitted"]) for each in listed]

    eventually(lambda: top() == [(ODD_KEY, 4, 2), ("quiet", 0, 1)], every=0.5)
    assert "\x1b" not in key_command(brokers[0], "top", "top").stdout
    labels = {value for each in samples(brokers[0]) for value in each.labels.values()}
    assert not labels & {ODD_KEY, "quiet"}


def test_a_flood_of_made_up_keys_stops_only_new_keys_of_its_own_pool(brokers, client, as_):
    limiter = client.limiter("few")
    limiter.acquire(key="known", timeout=PATIENCE)
    decisions = [limiter.check(key=f"made up {n}", timeout=PATIENCE) for n in range(200)]
    assert sum(map(bool, decisions)) == 19
    assert (decisions[-1].reason, decisions[-1].limit) == ("key", "20 keys")
    assert limiter.check(key="known", timeout=PATIENCE)
    assert client.limiter("api").check(key="made up 199", timeout=PATIENCE)
    eventually(lambda: metric(brokers[1], "commonpool_keys", pool="few") == 20)
    assert metric(brokers[1], "commonpool_max_keys", pool="few") == 20
    as_(ADMIN).put(path("let in", "few"), json={"plan": "pro"})
    eventually(lambda: limiter.check(key="let in"))


def test_the_sdk_http_and_run_share_a_key_s_slots(brokers, client, as_):
    slots, api = client.slots("exports"), as_(OTHER)
    run = ["run", "--broker", brokers[0].address, "--key", "eve", "--wait", "1s"]

    def run_with(*flags):
        env = {"COMMONPOOL_TOKEN": SHOP, "COMMONPOOL_TIMEOUT": "30"}
        return command(*run, *flags, "exports", "--", "true", env=env)

    with slots.hold(key="eve", timeout=PATIENCE):
        refusal = eventually(lambda: api.hold("exports", key="eve", wait=0.5).json().get("limit"))
        assert refusal == "1 at a time"
        assert run_with().returncode == 124
        assert run_with("--plan", "pro", "--wait", "30s").returncode == 0
        second = api.hold("exports", key="eve", plan="pro", wait=PATIENCE)
        assert api.get(path("eve", "exports")).json()["usage"][0]["used"] == 2
        # A hold that moves to another replica takes its key along.
        assert as_(OTHER, 1).renew(second).status_code == 200
    with pytest.raises(WaitTimeoutError, match="1 at a time"):
        slots.hold(key="eve", timeout=1)
    assert api.release(second).status_code == 204
    slots.hold(key="eve", timeout=PATIENCE).release()


HOLDER = """
import sys, time, commonpool
commonpool.Client(sys.argv[1], timeout=30).slots("exports").hold(key="ann")
print(flush=True)
time.sleep(60)
"""


def test_a_killed_holder_s_place_comes_back(serve):
    broker = serve(json.dumps({"pools": {"exports": EXPORTS | {"lease": "2s"}}}))
    words = [sys.executable, "-c", HOLDER, broker.address]
    with (
        Client(broker.address, timeout=PATIENCE) as client,
        subprocess.Popen(words, stdout=subprocess.PIPE) as holder,
    ):
        try:
            holder.stdout.readline()
            with pytest.raises(WaitTimeoutError):
                client.slots("exports").hold(key="ann", timeout=0.3)
        finally:
            holder.kill()
        client.slots("exports").hold(key="ann", timeout=PATIENCE).release()
