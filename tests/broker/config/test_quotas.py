import json
import re

import pytest

from commonpool._inputs.errors import InputError
from commonpool._model.spec import MONTH, QuotaSpec
from commonpool_broker.cli import main
from commonpool_broker.simulation.scenario_file import load_scenario
from tests.broker.config import cases
from tests.broker.config.test_pools import REFERENCE, fault, parse

SAMPLE = re.search(r"## Quotas.*?```yaml\n(.*?)```", REFERENCE, re.DOTALL)[1]


@pytest.fixture
def checked(tmp_path, capsys):
    def run(text, as_json=False):
        (path := tmp_path / "pools.yaml").write_text(text)
        assert main(["check", str(path), *["--json"] * as_json]) == 0
        return capsys.readouterr().out

    return run


def test_the_sample_in_the_reference():
    pool = parse(SAMPLE.replace("America/Los_Angeles", "AMERICA/los_angeles"))["provider"]
    (requests,) = pool.resources
    assert pool.learn
    assert requests.quotas == (QuotaSpec(5000, 3600), QuotaSpec(1e5, 86400, "America/Los_Angeles"))
    assert requests.per_key == (QuotaSpec(10, 60),)
    own = (QuotaSpec(1000, 3600), QuotaSpec(500_000, MONTH))
    assert pool.tenants["batch"].quotas == {"requests": own}


def test_commas_group_thousands_and_separate_quotas():
    text = cases.rate("quotas: [5,000/h,1,000,000/d, {amount: 2,000/d, resets: UTC}]")
    quotas = (QuotaSpec(5000, 3600), QuotaSpec(1e6, 86400), QuotaSpec(2000, 86400, "UTC"))
    assert parse(cases.file(text))["p"].resources[0].quotas == quotas


def test_a_fault_in_a_list_names_its_own_line():
    assert fault(SAMPLE.replace("Angeles", "Angles")).startswith("pools.yaml:10: ")


def test_check_shows_quotas(checked):
    assert checked(SAMPLE).splitlines()[2:] == [
        "    round 0.25s, lease 10s, fallback stop, burst 1s, learns from refusals",
        "    quotas of requests: 5k/h, 100k/d America/Los_Angeles",
        "    per_key of requests: 10/min",
        "    tenant batch: weight 1; quotas of requests 1k/h, 500k/month",
    ]
    (pool,) = json.loads(checked(SAMPLE, as_json=True))["pools"]
    assert [(q["tenant"], q["per_key"], q["amount"], q["window"]) for q in pool["quotas"]] == [
        (None, False, 5000, "h"),
        (None, False, 100_000, "d America/Los_Angeles"),
        (None, True, 10, "min"),
        ("batch", False, 1000, "h"),
        ("batch", False, 500_000, "month"),
    ]


def test_check_warns_of_a_quota_that_is_never_reached(checked):
    # 9/s for a minute and a second of burst is 549.
    assert "warning" not in checked(cases.file(cases.rate("quotas: 549/min")))
    assert "550/min on a is never reached" in checked(cases.file(cases.rate("quotas: 550/min")))
    tenant = "tenants: {t: {max: {a: 1/s}, quotas: {a: 62/min}}}"
    text = checked(cases.file(f"{cases.rate('burst: 1s')}, {tenant}"))
    assert "its max of 1/s admits about 61 in that time" in text


@pytest.mark.parametrize(
    "pool",
    [
        cases.rate("quotas: 5/h"),
        cases.rate("per_key: 5/h"),
        f"{cases.LEVEL}, learn: true",
        f"{cases.rate('burst: 1s')}, {cases.tenants(1)}",
    ],
)
def test_a_scenario_refuses_what_it_would_ignore(tmp_path, pool):
    (path := tmp_path / "s.yaml").write_text(f"pool: {{{pool}}}\nmembers: {{web: }}")
    with pytest.raises(InputError, match=r"s\.yaml:1: pool\.\S+: a scenario has no limiters"):
        load_scenario(path, 0)
