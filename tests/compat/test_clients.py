"""The SDK and the commands of one version work with the broker of the other."""

import json
import sys
from functools import partial

import pytest
import yaml

from commonpool import Client
from tests.compat.brokers import Broker
from tests.compat.programs.application import PARTS, SINCE_71A422C
from tests.compat.releases import since
from tests.compat.trees import CURRENT, INPUTS

POOLS, LATER_POOLS = (
    yaml.safe_load((INPUTS / name).read_text())["pools"]
    for name in ("application.yaml", "application-71a422c.yaml")
)
TOKEN, ADMIN_TOKEN = "a-token-for-the-checkout-tenant", "a-token-for-the-operator"


@pytest.fixture(scope="module", params=["released client", "released broker"])
def pair(request, release):
    """The client's tree, and a running broker of the other version."""
    client, server = (
        (release, CURRENT) if request.param == "released client" else (CURRENT, release)
    )
    tokens = {"COMMONPOOL_TOKENS": f"checkout={TOKEN}", "COMMONPOOL_ADMIN_TOKEN": ADMIN_TOKEN}
    pools = POOLS | LATER_POOLS if release.is_since("71a422c") else POOLS
    with Broker(
        server, yaml.safe_dump({"pools": pools}, sort_keys=False), variables=tokens
    ) as broker:
        yield client, broker


def operate(pair, *words, token=ADMIN_TOKEN, status=0):
    client, broker = pair
    variables = {"COMMONPOOL_ADMIN_TOKEN": token}
    return client.command(*words, "--broker", broker.address, variables=variables, status=status)


@pytest.mark.parametrize("part", [part.__name__ for part in PARTS])
def test_an_application_works(pair, part):
    client, broker = pair
    # The program makes the assertions, and its traceback is the failure.
    client.program("application.py", part, broker.address, variables={"COMMONPOOL_TOKEN": TOKEN})


def test_an_operator_s_commands_work(pair):
    run = partial(operate, pair)

    def resource(*words):
        return json.loads(run("pool", *words, "--json").stdout)["pools"][0]["resources"][0]

    for words in (["status"], ["pool", "list"]):
        text = run(*words).stdout
        assert [name for name in POOLS if name not in text] == []
    run("pool", "set-capacity", "staff-only", "requests=120/min", "--by", "ada")
    shown = resource("show", "staff-only")
    assert (shown["capacity"], shown["configured"], shown["override"]["by"]) == (2, 10, "ada")
    reset = resource("reset", "staff-only")
    assert (reset["capacity"], reset["override"]) == (10, None)
    assert "nowhere" in run("pool", "show", "nowhere", status=2).stderr
    assert "admin token" in run("status", token=TOKEN, status=1).stderr


@since("71a422c")
@pytest.mark.parametrize("part", [part.__name__ for part in SINCE_71A422C])
def test_an_application_works_with_keys_quotas_and_several_slots(pair, part):
    test_an_application_works(pair, part)


@since("71a422c")
def test_the_adapters_work(pair):
    client, broker = pair
    client.program("adapters.py", broker.address, variables={"COMMONPOOL_TOKEN": TOKEN})


@since("71a422c")
def test_an_application_s_own_tests_work(release):
    for tree in (release, CURRENT):
        tree.program("fakes.py")


@since("71a422c")
def test_an_operator_corrects_a_quota_and_evicts_a_member(pair):
    shown = json.loads(operate(pair, "pool", "spent", "corrected", "n=4", "--json").stdout)
    [quota] = shown["pools"][0]["quotas"]
    assert (quota["spent"], quota["left"]) == (4, 1)
    with Client(pair[1].address, token=TOKEN, name="trainer", timeout=30) as client:
        slot = client.slots("evicting").hold({"gpu": 2}, timeout=30)
        [member] = json.loads(operate(pair, "members", "evicting", "--json").stdout)
        assert (member["name"], member["holds"]["gpu"]) == ("trainer", 2)
        operate(pair, "evict", "evicting", member["id"])
        assert slot.lost.wait(30)


@since("71a422c")
def test_a_command_runs_with_its_slots(pair):
    client, broker = pair
    job = "import os; print(os.environ['COMMONPOOL_FENCING_TOKEN']); raise SystemExit(7)"

    def run(wait, status):
        words = ["run", "jobs", "gpu=4", "--wait", wait, "--broker", broker.address]
        variables = {"COMMONPOOL_TOKEN": TOKEN, "COMMONPOOL_TIMEOUT": 30}
        return client.command(
            *words, "--", sys.executable, "-c", job, variables=variables, status=status
        )

    with Client(broker.address, token=TOKEN, timeout=30) as other:
        earlier = other.slots("jobs").hold("gpu", timeout=30)
        with earlier:
            assert not run(wait=0, status=124).stdout
    assert int(run(wait=30, status=7).stdout) > earlier.token
