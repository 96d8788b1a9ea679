"""Pools files and scenario files that use every key of a release mean what they meant."""

import json
import re

import yaml

from tests.compat.documents import below, differences
from tests.compat.surface.files import config_keys
from tests.compat.trees import CURRENT, INPUTS

# Release 923d987 shows a rate in a period of its own choice. Each of these is the same rate in the
# period in which the file gives that resource's capacity.
AS_WRITTEN = {"1500/s": "90k/min", "1000/s": "60k/min", "5/s": "300/min", "100/s": "1000/10s"}


def with_every_key(name, known, folder):
    """Writes a file of inputs/ with exactly these keys, since a release refuses later ones."""
    used = set()

    def keep(value, path):
        if isinstance(value, list):
            used.add(f"{path}[]")
            return [keep(item, f"{path}[]") for item in value]
        if not isinstance(value, dict):
            used.add(f"{path}={value}")
            return value
        if path and not any(key.startswith(f"{path}.") for key in known):
            return value
        kept = {}
        for key, child in value.items():
            place = below(path, key if below(path, key) in known else "*")
            if place in known:
                used.add(place)
                kept[key] = keep(child, place)
        return kept

    document = keep(yaml.safe_load((INPUTS / name).read_text()), "")
    assert not known - used, f"add these to tests/compat/inputs/{name}: {sorted(known - used)}"
    (folder / name).write_text(yaml.safe_dump(document, sort_keys=False))
    return folder / name


def scenario_keys(release, folder):
    """Scenarios have no schema, but a release lists the keys that it knows when it refuses one."""
    file, keys = folder / "wrong.yaml", {"members.*"}
    start = "pool: {policy: level, resources: {cpu: 1}}\n"
    for path, text in {
        "": "zzz: 1",
        "members.*": "members: {web: {zzz: 1}}",
        "members.*.weight": "members: {web: {weight: {from: 1, zzz: 1}}}",
    }.items():
        file.write_text(start + text)
        refusal = release.command("simulate", file, status=2).stderr
        listed = re.search(r"unknown key; use one of ([\w, ]+)$", refusal)
        assert listed, f"cannot read a whole list of keys in: {refusal}"
        keys |= {below(path, key) for key in listed[1].split(", ")}
    return keys


def test_a_pools_file_reads_the_same(release, tmp_path):
    file = with_every_key("pools.yaml", config_keys(release), tmp_path)
    old, new = (json.loads(t.command("check", file, "--json").stdout) for t in (release, CURRENT))
    assert old["pools"]
    assert differences(old, new) == []

    old, new = (tree.command("check", file).stdout for tree in (release, CURRENT))
    # The text may say more, but must have each of the release's words, in order.
    words = iter(re.findall(r"[^\s,;:()]+", new))
    renamed = AS_WRITTEN if release.commit == "923d987" else {}
    for line in old.splitlines():
        said = all(renamed.get(word, word) in words for word in re.findall(r"[^\s,;:()]+", line))
        assert said, f"`commonpool check` no longer says {line.strip()!r}. It says:\n{new}"


def test_a_scenario_file_reads_the_same(release, tmp_path):
    file = with_every_key("scenario.yaml", scenario_keys(release, tmp_path), tmp_path)
    old, new = (
        json.loads(t.command("simulate", file, "--json").stdout) for t in (release, CURRENT)
    )
    # The optimum follows from the file alone. How near a policy comes to it may change.
    meaning = {key: old[key] for key in ("policy", "agents", "rounds")}
    meaning["members"] = {
        name: {key: member[key] for key in ("tenant", "agents", "optimum")}
        for name, member in old["members"].items()
    }
    assert meaning["members"]
    assert differences(meaning, new, tolerance=1e-3) == []
