"""Reading and comparing JSON and YAML documents. A path is written as `pools[].name`."""

import math


def walk(value, path=""):
    """(path, value) for everything inside a document."""
    if isinstance(value, dict):
        children = [(below(path, key), child) for key, child in value.items()]
    else:
        children = [(f"{path}[]", child) for child in value] if isinstance(value, list) else []
    for place, child in children:
        yield place, child
        yield from walk(child, place)


def paths(document):
    return {path for path, _ in walk(document)}


def below(path, key):
    return f"{path}.{key}" if path else str(key)


def schema_paths(schema):
    """The paths that a JSON schema allows, with `*` for any name, and its choices as `path=x`."""

    def visit(node, path, inside=()):
        # A definition that has itself below it is followed once.
        if (name := node.get("$ref", "").rpartition("/")[2]) and name not in inside:
            yield from visit(schema["definitions"][name], path, (*inside, name))
        for keyword in ("allOf", "anyOf", "oneOf"):
            for branch in node.get(keyword, []):
                yield from visit(branch, path, inside)
        for choice in [node["const"]] if "const" in node else node.get("enum", []):
            yield f"{path}={choice}"
        children = {below(path, key): child for key, child in node.get("properties", {}).items()}
        children[below(path, "*")] = node.get("additionalProperties")
        children[f"{path}[]"] = node.get("items")
        for place, child in children.items():
            if isinstance(child, dict):
                yield place
                yield from visit(child, place, inside)

    return set(visit(schema, ""))


def differences(old, new, tolerance=0.0, path=""):
    """Each place where `new` does not say what `old` does. It may have more fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{below(path, key)} is gone" for key in old if key not in new]
        pairs = [(below(path, key), old[key], new[key]) for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found = []
        pairs = [(f"{path}[{n}]", *pair) for n, pair in enumerate(zip(old, new, strict=True))]
    else:
        numbers = isinstance(old, int | float) and isinstance(new, int | float)
        same = (
            math.isclose(old, new, rel_tol=tolerance, abs_tol=tolerance) if numbers else old == new
        )
        return [] if same else [f"{path} was {old!r}, and is {new!r}"]
    for place, before, after in pairs:
        found += differences(before, after, tolerance, place)
    return found
