"""What a version's files declare: the proto, config keys, extras, chart values and alert rules."""

import json
import re
import subprocess
import tomllib

import yaml

from tests.compat.documents import paths, schema_paths
from tests.compat.surface import refuse
from tests.live import tool

CHART = "helm/commonpool"


def require_proto_kept(release, tree):
    # The release's rules apply, so that loosening buf.yaml cannot hide a change.
    command = [tool("buf"), "breaking", ".", "--against", release.root]
    command += ["--config", release.root / "buf.yaml"]
    result = subprocess.run(command, cwd=tree.root, capture_output=True, text=True, timeout=120)
    if result.returncode:
        faults = (result.stdout + result.stderr).splitlines()
        refuse(f"the proto of {tree.name} breaks that of {release.name}", faults)


def config_keys(tree):
    return schema_paths(json.loads((tree.root / "docs/config.schema.json").read_text("utf-8")))


def extras(tree):
    """Names such as `commonpool-sdk`, and that with `[httpx]`."""
    names = set()
    for file in ("pyproject.toml", "client_sdk/pyproject.toml"):
        if (tree.root / file).exists():
            project = tomllib.loads((tree.root / file).read_text("utf-8"))["project"]
            names.add(project["name"])
            names |= {f"{project['name']}[{x}]" for x in project.get("optional-dependencies", ())}
    return names


def chart_values(tree):
    values = yaml.safe_load((tree.root / CHART / "values.yaml").read_text("utf-8"))
    schema = json.loads((tree.root / CHART / "values.schema.json").read_text("utf-8"))
    # What a default list holds is a value, and no name.
    names = {f"values.yaml: {path}" for path in paths(values) if "[]" not in path}
    return names | {f"values.schema.json: {path}" for path in schema_paths(schema)}


def rules(tree):
    names = set()
    for group in yaml.safe_load((tree.root / CHART / "files/rules.yaml").read_bytes())["groups"]:
        for rule in group["rules"]:
            name = f"alert {rule['alert']}" if "alert" in rule else f"record {rule['record']}"
            labels = set(rule.get("labels", {}))
            if "record" in rule and (kept := re.search(r"by \((.*?)\)", rule["expr"])):
                # `le` goes into a quantile, and does not come out.
                labels |= set(re.findall(r"\w+", kept[1])) - {"le"}
            names |= {name, *(f"{name}{{{label}}}" for label in labels)}
    return names
