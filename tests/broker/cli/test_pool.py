import json

import pytest

from commonpool import Client
from commonpool_broker.cli import main
from tests.live import eventually, metric
from tests.redis_servers import Server, free_port

CONFIG = """
pools:
  cut: {policy: level, lease: 2s, resources: {cpu: 100}}
  api: {policy: level, lease: 2s, resources: {tokens: 600/min}}
  bays: {policy: binary, lease: 2s, resources: {bay: 4}}
  limits:
    policy: level
    lease: 2s
    resources: {cpu: 100}
    tenants: {capped: {max: {cpu: 5}}, floored: {min: {cpu: 60}}}
"""


@pytest.fixture(scope="module")
def brokers(serve_for_module):
    with Server() as redis:
        yield [serve_for_module(CONFIG, "--redis", redis.url) for _ in range(2)]


@pytest.fixture
def run(capsys):
    def run(broker, *words):
        status = main([*words, "--broker", broker.address])
        printed = capsys.readouterr()
        if status == 0 and "--json" in words:
            return json.loads(printed.out)["pools"]
        return status, printed.out + printed.err

    return run


def test_an_override_reaches_every_replica_and_is_shown_logged_and_reset(brokers, run):
    one, two = brokers
    with Client(one.address) as first, Client(two.address) as second:
        shares = [first.join("cut"), second.join("cut")]

        def held(amount):
            return [share.granted["cpu"] for share in shares] == pytest.approx([amount] * 2)

        eventually(lambda: held(50))
        assert run(one, "pool", "set-capacity", "cut", "cpu=10", "--by", "on call")[0] == 0
        eventually(lambda: held(5))
        (resource,) = run(two, "pool", "show", "cut", "--json")[0]["resources"]
        assert (resource["capacity"], resource["configured"]) == (10, 100)
        assert resource["override"]["by"] == "on call"
        assert "override by on call" in run(two, "pool", "list")[1]
        assert metric(two, "commonpool_capacity_overridden", pool="cut") == 1
        (entry,) = eventually(lambda: [json.loads(line) for line in one.log if "on call" in line])
        assert (entry["pool"], entry["capacity"], entry["by"]) == ("cut", 10, "on call")

        run(two, "pool", "set-capacity", "cut", "cpu=0")
        eventually(lambda: held(0))
        (pool,) = run(one, "pool", "reset", "cut", "--json")
        assert pool["resources"][0]["override"] is None
        eventually(lambda: held(50))


def test_an_override_survives_a_restart_of_the_broker_and_its_embedded_redis(serve, run):
    broker = serve(CONFIG)
    run(broker, "pool", "set-capacity", "api", "tokens=120/min")
    eventually(lambda: any("set to 120/min" in line for line in broker.log))
    assert broker.stop() == 0
    broker.start()
    with Client(broker.address, timeout=30) as client:
        share = client.join("api")
        eventually(lambda: share.granted == {"tokens": 2})


def test_amounts_are_shown_in_the_unit_of_the_file(serve, run):
    resources = "{tokens: 90k/min, requests: 3000/min, memory: 16Gi}"
    broker = serve(f"pools: {{api: {{policy: level, resources: {resources}}}}}")

    def shown():
        lines = map(str.split, run(broker, "status")[1].splitlines())
        return [line[line.index(name) + 1 :][:3] for line in lines for name in want if name in line]

    want = {"tokens": 500, "requests": 10, "memory": 2**34}
    with Client(broker.address, timeout=30) as client:
        client.join("api", want=want)
        expected = [
            ["90k/min", "30k/min", "30k/min"],
            ["3000/min", "600/min", "600/min"],
            ["16Gi", "16Gi", "16Gi"],
        ]
        eventually(lambda: shown()[:3] == expected)


def test_status_says_when_the_file_is_broken_or_a_cut_is_not_complete(serve, run):
    broker = serve("pools: {bays: {policy: binary, resources: {bay: 1}}}")
    notes = ("The config file is broken", "Above capacity until holders acknowledge")

    def shown():
        return [note in run(broker, "status")[1] for note in notes]

    with Client(broker.address, timeout=30) as client, client.slots("bays").hold(timeout=30):
        assert shown() == [False, False]
        broker.config.write_text("pools: [")
        run(broker, "pool", "set-capacity", "bays", "bay=0")
        eventually(lambda: shown() == [True, True])


def test_status_says_what_limits_each_tenant(brokers, run):
    wants = {"capped": None, "floored": None, "modest": 1, "plain": None}
    clients = [Client(brokers[i % 2].address, tenant=name) for i, name in enumerate(wants)]
    for client, want in zip(clients, wants.values(), strict=True):
        client.join("limits", want={"cpu": want})

    def seen():
        (pool,) = [p for p in run(brokers[0], "status", "--json") if p["name"] == "limits"]
        parts = {tenant["name"]: tenant["resources"][0] for tenant in pool["tenants"]}
        return {name: (round(p["granted"], 3), p["limited_by"]) for name, p in parts.items()}

    expected = {
        "capped": (5, "max"),
        "floored": (60, "min"),
        "modest": (1, "want"),
        "plain": (34, "weight"),
    }
    eventually(lambda: seen() == expected, every=0.1)
    for client in clients:
        client.close()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["show", "cutt"], 'no pool "cutt"; did you mean "cut"?'),
        (["set-capacity", "cut", "cpus=1"], 'no resource "cpus"; did you mean "cpu"?'),
        (["reset", "cut", "cpus"], 'no resource "cpus"'),
        (["set-capacity", "api", "tokens=100"], '"tokens" is a rate'),
        (["set-capacity", "cut", "cpu=5/s"], '"cpu" is not a rate'),
        (["set-capacity", "cut", "cpu=1", "cpu=2"], "given twice"),
        (["set-capacity", "bays", "bay=2.5"], "give a whole number"),
    ],
)
def test_a_bad_change_is_refused_and_changes_nothing(brokers, run, words, message):
    status, printed = run(brokers[0], "pool", *words)
    assert (status, message in printed) == (2, True), printed
    assert "override" not in run(brokers[0], "pool", "list")[1]


def test_a_dead_address_is_passed_over_or_named(brokers, capsys):
    dead = f"127.0.0.1:{free_port()}"
    assert main(["status", "--broker", f"{dead},{brokers[0].address}"]) == 0
    assert main(["status", "--broker", dead]) == 1
    assert f"no broker answered at {dead}" in capsys.readouterr().err
