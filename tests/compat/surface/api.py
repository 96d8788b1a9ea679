"""The HTTP API, as a running broker describes it at /openapi.json."""

import math
from functools import cache

from tests.compat.brokers import Broker
from tests.compat.callers import Caller
from tests.compat.documents import below
from tests.compat.surface import refuse

POOLS = "pools: {api: {policy: level, resources: {n: 1/s}}}"
METHODS = ("get", "put", "post", "delete", "patch")
UPPER = ("maximum", "maxLength", "maxProperties", "maxItems")
LOWER = ("minimum", "minLength", "minProperties", "minItems")


def routes_and_fields(tree):
    """Names such as `PUT /v1/holds/{id}, reply 200: token`, and that with `, as integer`."""
    names = set()
    for name, schema, is_required in _parts(tree):
        names.add(name)
        if "type" in schema:
            names.add(f"{name}, as {schema['type']}")
        # A caller relies on what a reply always has. A request may come to need less.
        if is_required and ", reply " in name:
            names.add(f"{name}, always")
    return names


def require_no_stricter_requests(release, tree):
    """A field that is now required, or a narrower limit, refuses a request that used to work."""
    old = {name: rest for name, *rest in _parts(release) if ", request" in name}
    faults = set()
    for name, schema, is_required in _parts(tree):
        if name.partition(": ")[0] not in old:
            continue
        before, was_required = old.get(name, (schema, False))
        if is_required and not was_required:
            faults.add(f"{name}, always")
        narrower = [x for x in UPPER if schema.get(x, math.inf) < before.get(x, math.inf)]
        narrower += [x for x in LOWER if schema.get(x, -math.inf) > before.get(x, -math.inf)]
        faults |= {f"{name} has {limit} {schema[limit]}" for limit in narrower}
    if faults:
        refuse(f"{tree.name} has these rules for requests, and {release.name} does not", faults)


@cache
def _parts(tree):
    """(name, schema, whether it is required) for each request and reply, and all that is in it."""
    with Broker(tree, POOLS) as broker, Caller(broker) as caller:
        document = _inlined(caller.get("/openapi.json").json())
    parts = []
    for path, item in document["paths"].items():
        for method in item.keys() & METHODS:
            route, operation = f"{method.upper()} {path}", item[method]
            # Generated clients name their methods by the operation's id.
            parts.append((f"{route}, named {operation['operationId']}", {}, False))
            parameters = [*item.get("parameters", []), *operation.get("parameters", [])]
            named = {f"{each['in']} {each['name']}": each for each in parameters}
            parts += _message(f"{route}, request", operation.get("requestBody", {}), named)
            for status, reply in operation["responses"].items():
                named = {f"header {name}": each for name, each in reply.get("headers", {}).items()}
                parts += _message(f"{route}, reply {status}", reply, named)
    return parts


def _message(name, body, named):
    yield name, {}, body.get("required", False)
    for label, each in named.items():
        yield f"{name}: {label}", each["schema"], each.get("required", False)
    for media_type, content in body.get("content", {}).items():
        yield f"{name}: {media_type}", content["schema"], False
        for path, schema, is_required in _fields(content["schema"]):
            yield f"{name}: {path}", schema, is_required


def _fields(schema, path=""):
    for branch in schema.get("allOf", []):
        yield from _fields(branch, path)
    required = schema.get("required", [])
    children = {name: {} for name in required} | schema.get("properties", {})
    children |= {"*": schema.get("additionalProperties"), "[]": schema.get("items")}
    for name, child in children.items():
        if isinstance(child, dict):
            yield below(path, name), child, name in required
            yield from _fields(child, below(path, name))


def _inlined(document):
    """The document with each `$ref` replaced by what it refers to."""

    def visit(node):
        if isinstance(node, list):
            return list(map(visit, node))
        if not isinstance(node, dict):
            return node
        if "$ref" in node:
            _, _, section, name = node["$ref"].split("/")
            return visit(document["components"][section][name])
        return {key: visit(child) for key, child in node.items()}

    return visit(document)
