"""`commonpool pool list | show | set-capacity | reset | spent | end-recovery`"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterable

from commonpool._inputs import limits
from commonpool._inputs.errors import InputError
from commonpool._inputs.text import quote
from commonpool._inputs.units import (
    format_amount,
    format_in,
    is_unlimited,
    parse_amount,
    split_amount,
)
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.cli import tables
from commonpool_broker.cli.flags import add_json, checked, parse_name
from commonpool_broker.cli.remote import Remote, add_admin, add_by, who
from commonpool_broker.server.admin import wording

_RISK = (
    "The recovery is over. If anyone still holds something that Redis has lost, the pool can be "
    "over capacity until their lease ends."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the actions and their flags."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, summary in (
        ("list", "list all pools, with one line for each resource"),
        ("show", "show one pool and its tenants"),
        ("set-capacity", "override capacities on every replica; 0 drains a resource"),
        ("reset", "return capacities to what the config says"),
        ("spent", "set what has been spent of a quota"),
        ("end-recovery", "hand out what a recovery keeps back; this risks passing capacity"),
    ):
        action = actions.add_parser(name, help=summary, description=summary)
        if name != "list":
            action.add_argument("pool", type=checked(parse_name), metavar="POOL")
        if name == "set-capacity":
            kind = checked(_capacity)
            action.add_argument("capacities", nargs="+", type=kind, metavar="RESOURCE=AMOUNT")
        if name == "reset":
            action.add_argument(
                "resources", nargs="*", type=checked(parse_name), metavar="RESOURCE"
            )
        if name == "spent":
            action.add_argument("spent", nargs="+", type=checked(_spent), metavar="RESOURCE=AMOUNT")
            text = "which quota, if there are several: such as h, or 'd America/Los_Angeles'"
            action.add_argument("--window", type=checked(parse_name), metavar="WINDOW", help=text)
            # COMMONPOOL_TENANT is set wherever a client runs, and must not choose the quota.
            text = "that tenant's own quota, and not the whole pool's; no variable sets this"
            argparse.ArgumentParser.add_argument(
                action, "--tenant", type=checked(parse_name), metavar="NAME", help=text
            )
        if not (only_reads := name in ("list", "show")):
            add_by(action)
        add_admin(action, only_reads=only_reads)
        add_json(action)


def run(options: argparse.Namespace) -> int:
    """Does the action, and shows the result."""
    remote = Remote(options)
    pools = remote.pools(getattr(options, "pool", ""))
    if options.action == "set-capacity":
        capacities = _in_units(options.capacities, pools[0])
        change = admin.SetCapacityRequest(pool=options.pool, capacities=capacities, by=who(options))
        pools = [remote.call(lambda stub: stub.SetCapacity, change).pool]
    elif options.action == "reset":
        reset = admin.ResetCapacityRequest(
            pool=options.pool, resources=options.resources, by=who(options)
        )
        pools = [remote.call(lambda stub: stub.ResetCapacity, reset).pool]
    elif options.action == "spent":
        _check_once(name for name, _ in options.spent)
        correction = admin.SetSpentRequest(
            pool=options.pool,
            spent=dict(options.spent),
            window=options.window,
            tenant=options.tenant,
            by=who(options),
        )
        pools = [remote.call(lambda stub: stub.SetSpent, correction).pool]
    elif options.action == "end-recovery":
        end = admin.EndRecoveryRequest(pool=options.pool, by=who(options))
        pools = [remote.call(lambda stub: stub.EndRecovery, end).pool]
        print(_RISK, file=sys.stderr)
    if options.json:
        print(tables.to_json(pools))
        if options.action == "set-capacity":
            for warning in wording.overpromised(pools[0]):
                print(warning, file=sys.stderr)
    else:
        print(tables.overview(pools) if options.action == "list" else tables.detail(pools[0]))
    return 0


def _capacity(text: str) -> tuple[str, float, bool]:
    name, equals, amount = text.rpartition("=")
    if not equals:
        raise ValueError(f"{quote(text)} has no amount; write RESOURCE=AMOUNT, as tokens=90k/min")
    return parse_name(name), *(
        (limits.UNLIMITED, True) if is_unlimited(amount) else parse_amount(amount)
    )


def _spent(text: str) -> tuple[str, float]:
    name, equals, given = text.rpartition("=")
    if not equals:
        raise ValueError(f"{quote(text)} has no amount; write RESOURCE=AMOUNT, as tokens=40k")
    amount, period = split_amount(given)
    if period is not None:
        raise ValueError(
            f"{quote(given)} is a rate; write what is spent as a plain amount, as in "
            f"{name}={format_amount(amount)}, and choose the quota with --window"
        )
    return parse_name(name), amount


def _check_once(names: Iterable[str]) -> None:
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"{quote(name)} is given twice; give it once")


def _in_units(given: list[tuple[str, float, bool]], pool: admin.PoolStatus) -> dict[str, float]:
    """Refuses a bare number for a rate, which could be off by a factor of 60 in an incident."""
    known = {resource.name: resource for resource in pool.resources}
    capacities: dict[str, float] = {}
    _check_once(name for name, _, _ in given)
    for name, amount, rate in given:
        if name in known and amount not in (0, limits.UNLIMITED) and rate != known[name].rate:
            kind = "is a rate" if known[name].rate else "is not a rate"
            example = format_in(known[name].configured, wording.unit_of(known[name]))
            raise InputError(f"{quote(name)} {kind}; write its amount as in {name}={example}")
        capacities[name] = amount
    return capacities
