"""`commonpool check`"""

import argparse
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

from commonpool_broker import config
from commonpool_broker.cli.flags import add_json
from commonpool_broker.inputs.text import printable
from commonpool_broker.inputs.units import format_amount
from commonpool_broker.model.spec import PoolSpec


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    parser.add_argument("config", type=Path, metavar="CONFIG")
    add_json(parser)


def run(options: argparse.Namespace) -> int:
    """Shows how the file was read."""
    pools = config.load(options.config).values()
    if options.json:
        summary = [
            {
                "name": pool.name,
                "policy": pool.policy,
                "enforce": pool.enforce,
                "resources": [
                    {"name": r.name, "capacity": r.capacity, "rate": r.rate} for r in pool.resources
                ],
                "tenants": list(pool.tenants),
            }
            for pool in pools
        ]
        print(json.dumps({"pools": summary}, indent=2))
        return 0
    print(f"{printable(str(options.config))} is valid")
    for pool in pools:
        print(*map(printable, _lines(pool)), sep="\n")
    return 0


def _lines(pool: PoolSpec) -> Iterator[str]:
    rates = {resource.name: resource.rate for resource in pool.resources}

    def listed(amounts: Mapping[str, float]) -> str:
        return ", ".join(f"{name} {format_amount(x, rates[name])}" for name, x in amounts.items())

    capacities = listed({resource.name: resource.capacity for resource in pool.resources})
    yield f"  {pool.name} ({pool.policy}, {pool.enforce}): {capacities}"
    settings = [f"round {pool.round:g}s", f"lease {pool.lease:g}s", f"fallback {pool.fallback}"]
    if any(rates.values()):
        settings.append(f"burst {pool.burst:g}s")
    settings += [f"burst of {r.name} {r.burst:g}s" for r in pool.resources if r.burst is not None]
    yield f"    {', '.join(settings)}"
    if pool.allow is not None:
        yield f"    allows {', '.join(pool.allow) or 'nobody'}"
    for name, tenant in pool.tenants.items():
        facts = [f"weight {tenant.weight:g}"]
        facts += [
            f"{key} {listed(x)}" for key, x in (("min", tenant.min), ("max", tenant.max)) if x
        ]
        if pool.allow is not None and name not in pool.allow:
            facts.append("not in allow, so it cannot join")
        yield f"    tenant {name}: {'; '.join(facts)}"
