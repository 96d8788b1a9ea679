"""Runs the real helm on the chart."""

import base64
import functools
import json
import os
import subprocess
import tempfile
from pathlib import Path

import yaml

from tests.live import tool

ROOT = Path(__file__).parents[2]
CHART = ROOT / "helm/commonpool"
EVERYTHING = Path(__file__).with_name("everything.yaml").read_text()
#: For a gateway in a mesh, with the files of envoyproxy/ratelimit and no token.
MESH = """
ratelimit: {configMap: rules, mergeDomains: true}
service: {gatewayPort: 8081}
auth: {gatewayWithoutToken: true}
networkPolicy: {enabled: true, gateways: [podSelector: {matchLabels: {app: edge}}]}
"""
#: What release `trial` in namespace `shop` calls its objects.
NAME = "trial-commonpool"


def helm(*words, values="", server=None):
    """`values` is YAML. Helm sees no cluster but `server`, whatever this machine has set up."""
    with tempfile.TemporaryDirectory(prefix="helm-") as home:
        config, file = Path(home, "kubeconfig"), Path(home, "values.yaml")
        file.write_text(values)
        settings = {
            "clusters": [{"name": "it", "cluster": {"server": server}}],
            "contexts": [{"name": "it", "context": {"cluster": "it"}}],
            "current-context": "it",
        }
        config.write_text(json.dumps(settings if server else {}))
        config.chmod(0o600)
        return subprocess.run(
            [tool("helm"), *map(str, words), *["--values", file] * bool(values)],
            env={"HOME": home, "KUBECONFIG": str(config), "PATH": os.defpath},
            capture_output=True,
            text=True,
            timeout=120,
        )


@functools.cache
def template(values="", release="trial", chart=CHART):
    flags = ("--namespace", "shop", "--kube-version", "1.27.0")
    return helm("template", release, chart, *flags, values=values)


def render(values="", **options):
    """The objects, by kind and name."""
    done = template(values, **options)
    assert done.returncode == 0, done.stderr
    objects = list(filter(None, yaml.load_all(done.stdout, yaml.CSafeLoader)))
    named = {(each["kind"], each["metadata"]["name"]): each for each in objects}
    assert len(named) == len(objects)
    return named


def pod_of(workload):
    """A workload's pod template, or the pod itself."""
    return workload["spec"].get("template", workload)


def contents(source):
    """The bytes under each key of a Secret or a ConfigMap."""
    decode = base64.b64decode if source["kind"] == "Secret" else str.encode
    return {key: decode(value) for key, value in source["data"].items()}


def secret(name, data):
    """A user's own Secret, to add to what `render` gave."""
    encoded = {key: base64.b64encode(value).decode() for key, value in data.items()}
    return {("Secret", name): {"kind": "Secret", "data": encoded}}
