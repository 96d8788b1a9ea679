"""Descriptor rules, in a pool and in envoyproxy/ratelimit's files, on two real replicas.

Limits are by the year, so that no window ends during a test.
"""

import asyncio
import json
import math
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from commonpool import Client
from commonpool_broker.server.envoy import ratelimit_pb2 as envoy
from tests.api import detail
from tests.gateway import OK, OVER, Gateway, in_one_window, on, over_grpc
from tests.live import command, eventually, metric
from tests.replicas import two_replicas

YEAR = 365 * 86400


def yearly(requests, **more):
    return {"rate_limit": {"unit": "year", "requests_per_unit": requests, **more}}


def user_and_route(each, route, **more):
    return [
        {"key": "user", **yearly(each), **more},
        {"key": "route", "value": "all", **yearly(route), **more},
    ]


DOMAINS = {
    "plain": user_and_route(5, 12),
    "crowd": user_and_route(5, 45),
    "costs": user_and_route(100, 600),
    "racing": user_and_route(100, 600),
    "sure": [{"key": "user", **yearly(100, name="per-user")}, {"key": "free"}],
    "units": [
        {"key": unit, "rate_limit": {"unit": unit.upper(), "requests_per_unit": 7}}
        for unit in ("second", "minute", "hour", "day", "week", "month", "year")
    ],
    "quota": [
        {
            "key": "model",
            "value": "a",
            "quota_mode": True,
            "metadata": {"use": {"a": 1}, "best": "a"},
            **yearly(1),
        },
        {
            "key": "model",
            "value": "b",
            "quota_mode": True,
            "metadata": {"use": {"b": 2}, "best": "b"},
            **yearly(3),
        },
        {"key": "user", **yearly(10)},
    ],
    "names": [{"key": "tenant", "value": "a*", **yearly(1)}, {"key": "resource", **yearly(1)}],
    "series": [{"key": "user", "detailed_metric": True, **yearly(1)}],
    "support": [{"key": "user", **yearly(2)}, {"key": "address"}],
    "operated": [
        {"key": "user", "value": "vip", "rate_limit": {"unlimited": True}},
        {"key": "path", "value": "/export/*", "share_threshold": True, **yearly(2)},
    ],
    "listed": [{"key": "user", **yearly(3)}],
    "joined": [{"key": "user", **yearly(3)}],
}
POOLS = """
pools:
  joined: {burst: 1d, resources: {requests: 4/d}}
  named:
    burst: 1d
    resources:
      requests: {capacity: 100/d, per_key: 2/d}
      tokens: {capacity: 9000/d, per_key: 600/d}
    plans: {pro: {requests: 4/d}}
    tenants: {acme: {quotas: {requests: 7/d}}}
    descriptors: &rules
      - {key: org, as: tenant, descriptors: [{key: user, plan: pro}]}
      - {key: user}
      - {key: tier, as: plan, descriptors: [{key: account, as: key}]}
      - {key: used, resource: tokens, charge: true}
      - {key: wanted, resource: tokens, charge: false}
      - {key: route, value: all, rate_limit: {unit: year, requests_per_unit: 50}}
  tokens: &tokens
    burst: 1d
    resources:
      requests: {capacity: 100/d, per_key: 2/d}
      tokens: {capacity: 9000/d, per_key: 600/d}
    plans: {pro: {requests: 4/d}}
    descriptors: *rules
  apart: *tokens
  listed: {burst: 1d, resources: {requests: 1/d}}
  wanted: *tokens
  plans: *tokens
  released: *tokens
  flood: {burst: 1d, resources: {requests: {capacity: 60/d, per_key: 5/d}}}
  short: {burst: 1d, resources: {requests: {capacity: 3/d, per_key: 5/d}}}
  own: {burst: 1d, resources: {requests: {capacity: 60/d, per_key: 5/d}}}
"""
ALL = on(route="all")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rules")
    for domain, rules in DOMAINS.items():
        (folder / f"{domain}.yaml").write_text(json.dumps({"domain": domain, "descriptors": rules}))
    return folder


@pytest.fixture(scope="module")
def brokers(folder):
    with two_replicas(POOLS, "--ratelimit-config", str(folder)) as (_, brokers):
        yield brokers


@pytest.fixture
def one(brokers):
    with Gateway(brokers[0]) as gateway:
        yield gateway


@pytest.fixture
def other(brokers):
    with Gateway(brokers[1]) as gateway:
        yield gateway


def key_command(broker, *words):
    done = command("key", *words, "--broker", broker.address)
    assert done.returncode == 0, done.stderr
    return done.stdout


def codes(reply):
    return [status["code"] for status in reply["statuses"]]


def test_each_rule_has_its_own_limit_and_a_refused_request_takes_nothing(one, other):
    assert one.admitted(20, "plain", on(user="ann"), ALL) == 5
    assert codes(other.ask("plain", on(user="ann"), ALL)) == [OVER, OK]
    assert sum(other.goes("plain", on(user=f"u{n}"), ALL) for n in range(20)) == 12 - 5
    assert codes(one.ask("plain", on(user="bob"), ALL)) == [OK, OVER]
    assert one.left("plain", user="bob") == 5


def test_a_refused_flood_never_holds_a_shared_limit_even_for_a_moment(brokers, one):
    assert one.admitted(5, "crowd", on(user="flood"), ALL) == 5
    done = []

    def flood(number):
        with over_grpc(brokers[number % 2].address) as ask:
            while not done:
                ask(b"crowd", [(b"user", b"flood")], [(b"route", b"all")])

    with ThreadPoolExecutor(12) as threads:
        floods = [threads.submit(flood, number) for number in range(12)]
        try:
            served = [one.goes("crowd", on(user=f"u{n}"), ALL) for n in range(42)]
        finally:
            done.append(True)
        for each in floods:
            each.result()
    assert served == [True] * 40 + [False] * 2


def test_a_refused_cost_takes_from_a_shared_limit_only_what_its_own_key_allowed(one):
    assert one.admitted(30, "costs", on(user="ann"), ALL, hitsAddend=30) == 3
    eventually(lambda: one.left("costs", route="all") == 600 - 100)
    assert not one.goes("costs", on(user="bob"), ALL, hitsAddend=1000)
    eventually(lambda: one.left("costs", route="all") == 600 - 200)
    # It may have been a charge after the response, so it counts for its own key.
    assert not one.goes("costs", on(user="bob", hits=0))


def test_that_holds_for_calls_that_come_together(brokers, one):
    entries = [
        {"entries": [{"key": k, "value": v}]} for k, v in (("user", "ann"), ("route", "all"))
    ]
    data = envoy.Request(domain="racing", descriptors=entries, hits_addend=150).SerializeToString()

    async def flood():
        async with grpc.aio.insecure_channel(brokers[0].address) as channel:
            call = channel.unary_unary(
                "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
            )
            await asyncio.gather(*(call(data, timeout=60) for _ in range(50)))

    asyncio.run(flood())
    eventually(lambda: one.left("racing", route="all") == 500)
    assert one.goes("racing", on(user="bob"), ALL, hitsAddend=100)
    assert one.left("racing", route="all") == 400


def test_a_flood_with_stated_costs_takes_from_the_pool_only_its_key_s_limit(one):
    assert one.admitted(100, "flood", on(user="ann", hits=1)) == 5
    eventually(lambda: one.left("flood") == 55)
    assert one.admitted(5, "flood", on(user="bob")) == 5


def test_the_pool_s_refusals_take_nothing_from_a_key(one):
    assert one.admitted(12, "short", on(user="ann")) == 3
    [status] = one.ask("short", on(user="ann"))["statuses"]
    assert (status["code"], status["currentLimit"]) == (OVER, {"requestsPerUnit": 3, "unit": "DAY"})
    assert one.get("/v1/pools/short/keys/user=ann").json()["usage"][0]["used"] == 3


def test_a_check_passes_until_the_limit_is_exceeded_and_a_refund_gives_back(one):
    assert one.goes("sure", on(user="ann", hits=100))
    assert one.goes("sure", on(user="ann", hits=0))
    assert not one.goes("sure", on(user="ann", hits=1))
    eventually(lambda: not one.goes("sure", on(user="ann", hits=0)))
    [status] = one.ask("sure", on(user="ann", hits=-41))["statuses"]
    assert (status["code"], status["limitRemaining"]) == (OK, 40)
    eventually(lambda: one.left("sure", user="ann") == 40)


def test_the_reply_has_that_project_s_fields(one):
    reply = one.ask("sure", on(user="bob", hits=30), on(free="x"), on(nothing="x"))
    reset = int(reply["statuses"][0].pop("durationUntilReset").removesuffix("s"))
    assert reset == pytest.approx(YEAR - time.time() % YEAR, abs=60)
    limit = {"requestsPerUnit": 100, "unit": "YEAR", "name": "per-user"}
    first = {"code": OK, "currentLimit": limit, "limitRemaining": 70}
    assert reply == {"overallCode": OK, "statuses": [first, {"code": OK}, {"code": OK}]}
    refusal = one.ask("sure", on(user="bob", hits=71))
    [status], [header] = refusal["statuses"], refusal["responseHeadersToAdd"]
    assert status == {
        "code": OVER,
        "currentLimit": limit,
        "durationUntilReset": f"{header['value']}s",
    }


@pytest.mark.parametrize(
    ("unit", "days"),
    [("minute", 1 / 1440), ("hour", 1 / 24), ("day", 1), ("week", 7), ("month", 30)],
)
def test_windows_follow_each_other_from_the_epoch(one, unit, days):
    seconds = round(days * 86400)

    def attempt(new):
        before, [status] = time.time(), one.ask("units", on((unit, new)))["statuses"]
        return before, status, time.time()

    before, status, after = in_one_window(seconds, attempt)
    assert status["currentLimit"] == {"requestsPerUnit": 7, "unit": unit.upper()}
    reset = int(status["durationUntilReset"].removesuffix("s"))
    assert seconds - after % seconds <= reset <= math.ceil(seconds - before % seconds + 0.002)


def test_a_new_window_starts_from_zero(one):
    assert in_one_window(
        1,
        lambda new: (one.goes("units", on(second=new, hits=7)), one.goes("units", on(second=new))),
    ) == (True, False)
    eventually(lambda: one.goes("units", on(second="k", hits=7)))
    time.sleep(1 - time.time() % 1 + 0.01)
    assert one.goes("units", on(second="k", hits=7))


def test_quota_mode_refuses_only_when_all_such_rules_do_and_metadata_says_which_passed(one):
    replies = [one.ask("quota", on(model="a"), on(model="b"), on(user="ann")) for _ in range(4)]
    assert [reply["overallCode"] for reply in replies] == [OK, OK, OK, OVER]
    assert [codes(reply) for reply in replies[1::2]] == [[OVER, OK, OK], [OVER, OVER, OK]]
    assert replies[0]["dynamicMetadata"] == {
        "domain": "quota",
        "descriptors": [{"entries": [entry]} for entry in ("model=a", "model=b", "user=ann")],
        "metadata": {"use": {"a": 1, "b": 2}, "best": "a"},
    }
    assert replies[1]["dynamicMetadata"]["metadata"] == {"use": {"b": 2}, "best": "b"}
    assert "responseHeadersToAdd" not in replies[1]
    eventually(lambda: one.left("quota", user="ann") == 7)


def test_in_that_project_s_files_no_entry_s_name_means_anything(one):
    assert (
        one.admitted(2, "names", on(tenant="a\n"))
        == one.admitted(2, "names", on(resource="x"))
        == 1
    )
    assert one.admitted(3, "names", on(tenant="b\n")) == 3


@pytest.mark.parametrize("domain", ["own", "plain", "released"])
def test_a_descriptor_s_own_limit_comes_before_its_rule_and_its_pool_s(one, domain):
    for entries in ({"user": "with a limit"}, {"unknown": "x"}):
        eventually(lambda: one.left(domain, limit=(1, "YEAR"), **entries) == 1)  # noqa: B023
        assert one.admitted(3, domain, on(limit=(1, "YEAR"), **entries)) == 1
    [status] = one.ask(domain, on(user="barred", limit=(0, "MINUTE")))["statuses"]
    assert (status["code"], status["currentLimit"]) == (OVER, {"unit": "MINUTE"})
    assert int(status["durationUntilReset"].removesuffix("s")) <= 60


def test_any_bytes_make_a_key(brokers):
    with over_grpc(brokers[0].address) as ask:
        for domain, name in ((b"own", b"key"), (b"own", b"\xff"), (b"support", b"user")):
            for value in (b"caf\xe9", b"caf\xe8", b"\x00\n", b"\xff" * 60_000):
                replies = [ask(domain, [(name, value)]) for _ in range(7)]
                admitted = sum(reply.overall_code == envoy.CODE_OK for reply in replies)
                assert admitted == (5 if domain == b"own" else 2)


def test_a_domain_gives_its_rules_to_the_pool_of_its_name(one):
    assert [one.admitted(5, "joined", on(user=name)) for name in ("ann", "bob")] == [3, 1]


def test_a_rule_names_the_tenant_and_the_plan(one, brokers):
    assert [one.admitted(6, "named", on(org="acme", user=name), ALL) for name in "abc"] == [4, 3, 0]
    # The same user of another tenant is another key, and the rule for all counts the pool once.
    assert one.admitted(6, "named", on(org="zeta", user="a"), ALL) == 4
    eventually(lambda: one.left("named", resource="requests") == 100 - 11)
    labels = {"pool": "named", "tenant": "acme"}
    eventually(lambda: metric(brokers[0], "commonpool_admitted_requests_total", **labels) == 7)
    assert codes(one.ask("named", on(org="\n", user="a"))) == [OVER]


def test_an_entry_can_be_the_plan_and_the_sdk_s_key(one, brokers):
    with Client(brokers[0].address, timeout=30) as client:
        client.limiter("plans").acquire({"requests": 1}, key="ann", timeout=30)
    before = metric(brokers[0], "commonpool_envoy_unmatched_total", reason="plan")
    assert one.admitted(3, "plans", on(tier="made up", account="ann")) == 1
    assert metric(brokers[0], "commonpool_envoy_unmatched_total", reason="plan") == before + 3
    assert one.admitted(5, "plans", on(tier="pro", account="ann")) == 2


def test_a_charge_takes_only_the_resource_that_its_rule_names(one):
    assert one.goes("tokens", on(used="ann", hits=500))
    eventually(lambda: one.left("tokens", resource="tokens") == 8500)
    assert one.goes("tokens", on(used="ann", hits=500))
    eventually(lambda: not one.goes("tokens", on(used="ann", hits=0)))
    # What is beyond the key's 600 is its own debt.
    eventually(lambda: one.left("tokens", resource="tokens") == 8400)
    assert one.left("tokens", resource="requests") == 100


def test_a_cost_that_is_no_charge_takes_nothing_when_it_is_refused(one):
    assert one.admitted(5, "wanted", on(wanted="ann", hits=400)) == 1
    assert one.goes("wanted", on(wanted="ann", hits=200))
    eventually(lambda: one.left("wanted", resource="tokens") == 8400)


def test_released_descriptors_work_beside_rules_and_others_are_not_limited(one, brokers):
    assert one.admitted(4, "released", on(resource="requests", key="ann")) == 2
    assert one.admitted(4, "released", on(generic_key="other")) == 4
    labels = {"pool": "released", "rule": "", "outcome": "unmatched"}
    assert metric(brokers[0], "commonpool_rule_hits_total", **labels) == 4


def test_callers_values_make_only_so_many_series(one, brokers):
    for start in range(0, 256, 64):
        one.ask("series", *(on(user=f'"{n}\n') for n in range(start, start + 64)))
    lines = [
        x
        for x in brokers[0].get("/metrics")[1].splitlines()
        if "rule_hits_total{" in x and '"series"' in x
    ]
    assert len(lines) == 201
    labels = {"pool": "series", "outcome": "within"}
    assert metric(brokers[0], "commonpool_rule_hits_total", rule="user", **labels) == 56


def test_an_operator_can_see_raise_and_reset_a_rule_s_key(one, other, brokers):
    def key(*words):
        done = command("key", *words, "--broker", brokers[1].address)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert one.admitted(4, "support", on(user="a,b")) == 2
    [usage] = json.loads(key("show", "support", r"user=a\,b", "--json"))["usage"]
    assert (usage["limit"], usage["used"]) == ("2/365d fixed", 2)
    eventually(lambda: r"user=a\,b" in key("top", "support"))
    key("reset", "support", r"user=a\,b")
    assert one.admitted(4, "support", on(user="a,b")) == 2
    key("set", "support", "user=vip", "requests=5/d")
    key("set", "support", "address=bad", "requests=0/d")
    eventually(lambda: not one.goes("support", on(address="bad")))
    assert one.admitted(7, "support", on(user="vip")) == 5
    labels = {"pool": "support", "reason": "key", "limit": "2/365d fixed"}
    labels |= {"tenant": "default", "resource": "requests"}
    eventually(lambda: metric(brokers[0], "commonpool_refusals_total", **labels))


def test_the_files_are_reloaded_and_a_broken_one_changes_nothing(serve, tmp_path):
    def write(requests):
        rules = {"domain": "d", "descriptors": [{"key": "user", **yearly(requests)}]}
        (tmp_path / "d.yaml").write_text(json.dumps(rules))

    write(2)
    broker = serve("", "--http", "127.0.0.1:0", "--ratelimit-config", tmp_path)
    with Gateway(broker) as gateway:
        assert gateway.admitted(4, "d", on(user="ann")) == 2
        write(5)
        eventually(lambda: gateway.left("d", user="ann") == 3)
        (tmp_path / "e.yaml").write_text("domain: d")
        eventually(
            lambda: any("keeping the last good" in x and "e.yaml:1" in x for x in broker.log)
        )
        assert gateway.admitted(4, "d", on(user="ann")) == 3
        (tmp_path / "e.yaml").write_text(
            "{domain: e, descriptors: [{key: k, rate_limit: {unit: day}}]}"
        )
        eventually(lambda: not gateway.goes("e", on(k="v")))
    eventually(lambda: any("has no requests_per_unit" in line for line in broker.log))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("", "not JSON"),
        ("[]", "the body must be an object"),
        ('{"domain": "plain"}', "needs a domain and descriptors"),
        ('{"domain": 1, "descriptors": [{}]}', '"domain" must be a string'),
        ('{"domain": "plain", "descriptors": [{"entry": []}]}', 'did you mean "entries"'),
        ('{"domain": "plain", "descriptors": [{"hitsAddend": -1}]}', "a whole number from 0"),
        ('{"domain": "plain", "descriptors": [{"limit": {"unit": "EON"}}]}', "needs a unit"),
        (json.dumps({"domain": "plain", "descriptors": [{}] * 65}), "over 64 descriptors"),
    ],
    ids=lambda text: text[:30],
)
def test_a_call_that_cannot_be_read_is_refused_counted_and_logged(one, brokers, body, cause):
    before = metric(brokers[0], "commonpool_envoy_unmatched_total", reason="request")
    assert cause in detail(one.post("/json", content=body), 400)
    assert metric(brokers[0], "commonpool_envoy_unmatched_total", reason="request") == before + 1
    eventually(lambda: any("a gateway's call failed" in line for line in brokers[0].log))


def test_json_is_read_as_curl_sends_it_and_under_either_name_of_a_field(one):
    body = '{"domain": "sure", "hits_addend": "7", "descriptors": [{"entries": [{"key": "user"}]}]}'
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert (
        one.post("/json", content=body, headers=form).json()["statuses"][0]["limitRemaining"] == 93
    )
    assert one.post("/json", content=body, headers={"Origin": "null"}).status_code == 403


def test_an_override_limits_a_key_whose_rule_is_unlimited(one, brokers):
    assert one.admitted(3, "operated", on(user="vip")) == 3
    key_command(brokers[0], "set", "operated", "user=vip", "requests=1/d")
    assert one.admitted(3, "operated", on(user="vip")) == 1
    key_command(brokers[0], "unset", "operated", "user=vip")
    assert one.admitted(3, "operated", on(user="vip")) == 3


def test_the_key_commands_act_on_the_count_that_values_share(one, brokers):
    assert one.admitted(3, "operated", on(path="/export/1")) == 2
    shown = one.get("/v1/pools/operated/keys/path=%2Fexport%2F2").json()
    assert (shown["key"], shown["usage"][0]["left"]) == ("path=/export/*", 0)
    key_command(brokers[0], "reset", "operated", "path=/export/2")
    assert one.admitted(3, "operated", on(path="/export/3")) == 2


def test_a_key_that_no_rule_matches_is_shown_as_such(brokers):
    assert "Nothing is counted for this key" in key_command(brokers[0], "show", "operated", "ann")


@pytest.mark.parametrize(
    ("pool", "key", "cause"),
    [
        ("operated", "vip", 'matches "vip"'),
        ("operated", "nope=1", 'matches "nope=1"'),
        ("named", "org=acme", "names only a tenant or a plan"),
    ],
)
def test_an_override_that_could_have_no_effect_is_refused(one, pool, key, cause):
    reply = one.put(f"/v1/pools/{pool}/keys/{key}", json={"limits": {"requests": "1/d"}})
    assert cause in detail(reply, 400)


def test_a_plan_in_a_descriptor_of_its_own_is_for_the_others(one):
    assert one.admitted(6, "apart", on(tier="pro"), on(user="ann")) == 4


def test_a_request_that_the_pool_refuses_is_listed_as_refused_for_its_key(one, brokers):
    eventually(lambda: one.goes("listed", on(user="first")))
    assert not one.goes("listed", on(user="second"))

    def second():
        keys = json.loads(key_command(brokers[0], "top", "listed", "--json"))["keys"]
        return [(k["admitted"], k["refused"]) for k in keys if k["key"] == "user=second"]

    eventually(lambda: second() == [(0, 1)])


def test_the_gate_does_not_go_around_a_domain_s_rules(one):
    reply = one.get("/v1/pools/plain/gate?key=X-User", headers={"X-User": "ann"})
    assert "has only descriptor rules" in detail(reply, 400)
