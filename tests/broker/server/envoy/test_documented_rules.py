"""Each behaviour that envoyproxy/ratelimit's README shows, through a real Envoy and through /json.

The numbers are those of its examples. Limits are by the year, so that no window ends in a test.
"""

import contextlib
import json

import pytest
import yaml

from tests.envoy import caller, envoy, service
from tests.gateway import Gateway, on
from tests.live import samples, tool

RULES = """
- {key: table, value: orders, limit: 3}
- {key: table, value: stock, limit: 3}

- {key: channel, value: sms, descriptors: [{key: phone, limit: 2}]}
- {key: phone, limit: 5}

- {key: address, limit: 2}
- {key: address, value: 192.0.2.9, limit: 0}

- {key: shallow, value: v, limit: 1}
- {key: deep, value: v, descriptors: [{key: sub, limit: 1}]}

- {key: internal, rate_limit: {unlimited: true}}
- {key: partner, limit: 2}

- key: app
  descriptors:
    - {key: login, value: trial, limit: 1, shadow_mode: true}
    - {key: login, value: live, limit: 2}

- key: kind
  value: read
  descriptors: [{key: who, rate_limit: {name: reads, unit: year, requests_per_unit: 2}}]
- key: endpoint
  value: search
  descriptors: [{key: who, rate_limit: {replaces: [name: reads], unit: year, requests_per_unit: 4}}]

- {key: region, detailed_metric: true, limit: 1}
- {key: region, value: east, limit: 2}

- {key: page, value: "docs*", limit: 2}
- {key: page, value: "v*/items/*/photo", limit: 1}

- key: api
  value_to_metric: true
  descriptors:
    - {key: verb, value_to_metric: true, descriptors: [{key: id, limit: 1}]}
    - {key: op, value: "get*", value_to_metric: true, descriptors: [{key: id, limit: 1}]}

- {key: image, value: "img/*", share_threshold: true, limit: 4}
- {key: video, value: "vid/*", share_threshold: false, limit: 2}
- key: bucket
  value: "logs/*"
  share_threshold: true
  value_to_metric: true
  descriptors: [{key: verb, limit: 2}]
"""
#: The keys of each descriptor that the tests send.
SHAPES = "table channel,phone phone address shallow,sub deep,sub internal partner app,login "
SHAPES += "kind,who endpoint,who region page api,verb,id api,op,id image video bucket,verb"


def written_out(rules):
    for rule in rules:
        if "limit" in rule:
            rule["rate_limit"] = {"unit": "year", "requests_per_unit": rule.pop("limit")}
        written_out(rule.get("descriptors", []))
    return rules


def header(keys, key):
    return f"x-{'-'.join(keys)}-{key}"


def send_descriptors_from_headers(manager):
    manager["http_filters"][0]["typed_config"]["rate_limits"] = [
        {
            "actions": [
                {"request_headers": {"header_name": header(keys, key), "descriptor_key": key}}
                for key in keys
            ]
        }
        for keys in (shape.split(",") for shape in SHAPES.split())
    ]


@pytest.fixture(scope="module")
def broker(serve_for_module, tmp_path_factory):
    folder = tmp_path_factory.mktemp("rules")
    for domain in ("envoy", "json"):
        rules = {"domain": domain, "descriptors": written_out(yaml.safe_load(RULES))}
        (folder / f"{domain}.yaml").write_text(json.dumps(rules))
    return serve_for_module("", "--http", "127.0.0.1:0", "--ratelimit-config", folder)


@pytest.fixture(
    scope="module", params=["json", pytest.param("envoy", marks=pytest.mark.integration)]
)
def domain(request):
    return request.param


@pytest.fixture(scope="module")
def admitted(broker, domain):
    """`admitted(calls, *descriptors)` says how many of so many requests go."""
    with contextlib.ExitStack() as stack:
        if domain == "json":
            gateway = stack.enter_context(Gateway(broker))
            yield lambda calls, *each: gateway.admitted(calls, domain, *(on(**x) for x in each))
            return
        port, settings = (
            stack.enter_context(service()),
            {"timeout": "30s", "failure_mode_deny": True},
        )
        url = stack.enter_context(
            envoy(
                tool("envoy"),
                [broker],
                port,
                None,
                send_descriptors_from_headers,
                domain=domain,
                **settings,
            )
        )
        client = stack.enter_context(caller(url))

        def admitted(calls, *each):
            headers = {header(x, key): value for x in each for key, value in x.items()}
            statuses = [client.get("/", headers=headers).status_code for _ in range(calls)]
            assert set(statuses) <= {204, 429}
            return statuses.count(204)

        yield admitted


@pytest.fixture
def hits(broker, domain):
    """`hits(start)` gives the hits by rule and outcome, for the rules whose label starts so."""
    return lambda start: {
        (each.labels["rule"], each.labels["outcome"]): each.value
        for each in samples(broker)
        if each.name == "commonpool_rule_hits_total"
        and each.labels["pool"] == domain
        and each.labels["rule"].startswith(start)
    }


def test_1_each_value_has_its_limit(admitted):
    assert [admitted(5, {"table": name}) for name in ("orders", "stock", "other")] == [3, 3, 5]


def test_2_a_request_must_pass_all_of_its_descriptors(admitted):
    for phone in ("555-0100", "555-0101"):
        assert admitted(2, {"channel": "sms", "phone": phone}, {"phone": phone}) == 2
        assert admitted(4, {"phone": phone}) == 3
        assert admitted(1, {"channel": "sms", "phone": phone}) == 0
        assert admitted(1, {"channel": "mail", "phone": phone}, {"phone": phone}) == 0


def test_3_the_exact_value_comes_first_and_zero_blocks(admitted):
    assert [admitted(3, {"address": f"192.0.2.{n}"}) for n in (1, 2, 9)] == [2, 2, 0]


def test_4_the_depth_must_match(admitted):
    assert admitted(3, {"shallow": "v", "sub": "s"}) == 3
    assert admitted(3, {"deep": "v", "sub": "s"}) == 1


def test_5_an_unlimited_rule_has_the_largest_number_left(admitted, broker, domain):
    assert (admitted(5, {"internal": "x"}), admitted(5, {"partner": "x"})) == (5, 2)
    with Gateway(broker) as gateway:
        statuses = gateway.ask(domain, on(internal="x"))["statuses"]
    assert statuses == [{"code": "OK", "limitRemaining": 2**32 - 1}]


def test_6_a_shadow_refuses_nothing_and_is_counted(admitted, hits):
    assert [admitted(4, {"app": "shop", "login": name}) for name in ("trial", "live")] == [4, 2]
    assert hits("app.") == {
        ("app.login_trial", "within"): 1,
        ("app.login_trial", "shadowed"): 3,
        ("app.login_live", "within"): 2,
        ("app.login_live", "over"): 2,
    }


def test_7_a_limit_that_is_replaced_is_left_as_it_was(admitted):
    read, search = {"kind": "read", "who": "ann"}, {"endpoint": "search", "who": "ann"}
    assert admitted(6, read, search) == 4
    assert admitted(6, read) == 2


def test_8_a_detailed_metric_names_values_that_no_rule_has(admitted, hits):
    assert [admitted(3, {"region": name}) for name in ("north", "south", "east")] == [1, 1, 2]
    assert {rule for rule, _ in hits("region")} == {"region_north", "region_south", "region_east"}


def test_9_each_value_that_fits_a_wildcard_has_its_own_count(admitted):
    pages = ("docs/a", "docs/b", "v2/items/7/photo", "v2/items/7")
    assert [admitted(3, {"page": page}) for page in pages] == [2, 2, 1, 3]


def test_10_a_metric_names_the_values_that_ask_for_it(admitted, hits):
    assert admitted(2, {"api": "cart", "verb": "PUT", "id": "7"}) == 1
    assert admitted(2, {"api": "cart", "op": "getAll", "id": "7"}) == 1
    assert {rule for rule, _ in hits("api")} == {"api_cart.verb_PUT.id", "api_cart.op_getAll.id"}


def test_11_values_share_a_count_only_if_their_rule_says_so(admitted, hits):
    assert [admitted(2, {"image": f"img/{name}"}) for name in "abc"] == [2, 2, 0]
    assert [admitted(3, {"video": f"vid/{name}"}) for name in "ab"] == [2, 2]
    assert [admitted(2, {"bucket": f"logs/{name}", "verb": "GET"}) for name in "ab"] == [2, 0]
    assert {rule for rule, _ in hits("bucket")} == {"bucket_logs/*.verb"}
