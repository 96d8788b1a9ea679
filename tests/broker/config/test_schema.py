import dataclasses
import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from commonpool._inputs import limits, units
from commonpool._model.spec import PoolSpec, ResourceSpec, TenantSpec
from tests.broker.config import cases
from tests.broker.config.test_pools import REFERENCE, SAMPLE, parse

SCHEMA = json.loads((Path(__file__).parents[3] / "docs/config.schema.json").read_bytes())
VALIDATOR = jsonschema.Draft7Validator(SCHEMA)
POOL = SCHEMA["definitions"]["pool"]["properties"]
KEYS = {
    PoolSpec: POOL,
    ResourceSpec: SCHEMA["definitions"]["resource"]["anyOf"][1]["properties"],
    TenantSpec: SCHEMA["definitions"]["tenant"]["properties"],
}


def test_it_is_a_schema():
    jsonschema.Draft7Validator.check_schema(SCHEMA)


@pytest.mark.parametrize("spec", KEYS)
def test_schema_and_reference_have_every_key(spec):
    keys = {field.name for field in dataclasses.fields(spec)} - {"name", "rate", "period", "unit"}
    keys -= {"has_descriptors", "is_only_for_rules"}
    assert set(KEYS[spec]) == keys
    assert [key for key in keys if f"\n| `{key}` |" not in REFERENCE] == []


def test_defaults_agree():
    defaults = {
        key: json.dumps(value["default"]).strip('"')
        for key, value in POOL.items()
        if "default" in value and key != "policy"
    }
    written = ", ".join(f"{key}: {value}" for key, value in defaults.items())
    pool = "policy: aimd, resources: {a: 1}"
    assert parse(cases.file(f"{pool}, {written}")) == parse(cases.file(pool))
    assert [k for k, value in defaults.items() if f"| `{k}` | `{value}` |" not in REFERENCE] == []


def test_limits_agree():
    assert SCHEMA["properties"]["pools"]["maxProperties"] == limits.POOLS
    assert POOL["resources"]["maxProperties"] == limits.RESOURCES_PER_POOL
    assert POOL["tenants"]["maxProperties"] == POOL["allow"]["maxItems"] == limits.TENANTS_PER_POOL
    assert SCHEMA["definitions"]["name"]["maxLength"] == limits.NAME_LENGTH
    assert SCHEMA["definitions"]["amount"]["maximum"] == limits.AMOUNT
    assert SCHEMA["definitions"]["quotas"]["anyOf"][1]["maxItems"] == limits.QUOTAS_PER_LIST
    assert SCHEMA["definitions"]["keyLimits"]["anyOf"][1]["maxItems"] == limits.QUOTAS_PER_LIST
    assert POOL["plans"]["maxProperties"] == limits.PLANS_PER_POOL


def test_both_accept_sound_files():
    pools = [
        *cases.SOUND,
        *(f"{cases.LEVEL}, burst: 5 {unit}" for unit in units._SPELLINGS),
        *(f"policy: level, resources: {{a: 0.5{suffix}/s}}" for suffix in units._MULTIPLES),
        *(
            f"policy: aimd, resources: {{a: 1}}, {key}: {word}"
            for key in ("enforce", "backoff", "fallback")
            for word in POOL[key]["enum"]
        ),
    ]
    for text in [SAMPLE, *map(cases.file, pools)]:
        assert parse(text)
        VALIDATOR.validate(yaml.safe_load(text))


def test_it_refuses_the_faults_of_form_that_the_reader_refuses():
    assert [p for p in cases.OF_FORM if VALIDATOR.is_valid(yaml.safe_load(cases.file(p)))] == []
