"""The SDK and the commands of one version work with the broker of the other."""

import json

import pytest
import yaml

from tests.compat.brokers import Broker
from tests.compat.programs.application import PARTS
from tests.compat.trees import CURRENT, INPUTS

POOLS = (INPUTS / "application.yaml").read_text()
TOKEN, ADMIN_TOKEN = "a-token-for-the-checkout-tenant", "a-token-for-the-operator"


@pytest.fixture(scope="module", params=["released client", "released broker"])
def pair(request, release):
    """The client's tree, and a running broker of the other version."""
    client, server = (
        (release, CURRENT) if request.param == "released client" else (CURRENT, release)
    )
    tokens = {"COMMONPOOL_TOKENS": f"checkout={TOKEN}", "COMMONPOOL_ADMIN_TOKEN": ADMIN_TOKEN}
    with Broker(server, POOLS, variables=tokens) as broker:
        yield client, broker


@pytest.mark.parametrize("part", [part.__name__ for part in PARTS])
def test_an_application_works(pair, part):
    client, broker = pair
    # The program makes the assertions, and its traceback is the failure.
    client.program("application.py", part, broker.address, variables={"COMMONPOOL_TOKEN": TOKEN})


def test_an_operator_s_commands_work(pair):
    client, broker = pair

    def run(*words, token=ADMIN_TOKEN, status=0):
        variables = {"COMMONPOOL_ADMIN_TOKEN": token}
        return client.command(
            *words, "--broker", broker.address, variables=variables, status=status
        )

    def resource(*words):
        return json.loads(run("pool", *words, "--json").stdout)["pools"][0]["resources"][0]

    for words in (["status"], ["pool", "list"]):
        text = run(*words).stdout
        assert [name for name in yaml.safe_load(POOLS)["pools"] if name not in text] == []
    run("pool", "set-capacity", "staff-only", "requests=120/min", "--by", "ada")
    shown = resource("show", "staff-only")
    assert (shown["capacity"], shown["configured"], shown["override"]["by"]) == (2, 10, "ada")
    reset = resource("reset", "staff-only")
    assert (reset["capacity"], reset["override"]) == (10, None)
    assert "nowhere" in run("pool", "show", "nowhere", status=2).stderr
    assert "admin token" in run("status", token=TOKEN, status=1).stderr
