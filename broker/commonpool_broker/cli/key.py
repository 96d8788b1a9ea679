"""`commonpool key show | reset | set | unset | top`"""

import argparse
import json
import sys

from commonpool._base.customers import checked_key
from commonpool._inputs.errors import InputError
from commonpool._inputs.text import printable, quote
from commonpool._inputs.units import parse_duration
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.cli import tables
from commonpool_broker.cli.flags import add_json, checked, parse_name
from commonpool_broker.cli.remote import Remote, add_admin, add_by, who
from commonpool_broker.server.admin import key_wording, wording
from commonpool_broker.server.admin.plain import plain

_NOT_COUNTED = "Nothing is counted for this key. If a rule should match it, check its entries."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the actions and their flags."""
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, summary in (
        ("show", "show a key's counts and its override"),
        ("reset", "start a key's counts from zero"),
        ("set", "give a key a plan or limits of its own, whatever plan its calls name"),
        ("unset", "remove a key's override"),
        ("top", "list the most refused and most active keys, and every override"),
    ):
        action = actions.add_parser(name, help=summary, description=summary)
        action.add_argument("pool", type=checked(parse_name), metavar="POOL")
        if name != "top":
            action.add_argument("key", type=checked(checked_key), metavar="KEY")
        if name == "set":
            text = "such as requests=600/min, requests=unlimited, or for slots export=10"
            action.add_argument(
                "limits", nargs="*", type=checked(_limit), metavar="RESOURCE=QUOTA", help=text
            )
            text = "when the override ends, such as 2h (default: never); no variable sets this"
            _add_plain(
                action, "--for", dest="seconds", type=checked(_lasts), metavar="D", help=text
            )
        if name in ("show", "set"):
            text = "as for a call that names this plan" if name == "show" else "in place of limits"
            text += "; no variable sets this"
            _add_plain(action, "--plan", type=checked(parse_name), metavar="NAME", help=text)
        if not (only_reads := name in ("show", "top")):
            add_by(action)
        add_admin(action, only_reads=only_reads)
        add_json(action)


# A variable that is left over from another command must not change what a customer is given.
_add_plain = argparse.ArgumentParser.add_argument


def run(options: argparse.Namespace) -> int:
    """Does the action, and shows the result."""
    remote = Remote(options)
    if options.action == "top":
        listed = remote.call(lambda s: s.ListKeys, admin.ListKeysRequest(pool=options.pool))
        print(json.dumps(plain(listed), indent=2) if options.json else _top(listed))
        if listed.silent_replicas:
            print(wording.silence(listed.silent_replicas, "callers"), file=sys.stderr)
        return 0
    status = _act(remote, options)
    print(json.dumps(plain(status), indent=2) if options.json else _detail(status))
    return 0


def _act(remote: Remote, options: argparse.Namespace) -> admin.KeyStatus:
    pool, key = options.pool, options.key
    if options.action == "show":
        question = admin.GetKeyRequest(pool=pool, key=key, plan=options.plan)
        answer = remote.call(lambda stub: stub.GetKey, question)
    elif options.action == "reset":
        reset = admin.ResetKeyRequest(pool=pool, key=key, by=who(options))
        answer = remote.call(lambda stub: stub.ResetKey, reset)
    else:
        change = admin.SetKeyRequest(pool=pool, key=key, by=who(options))
        if options.action == "set":
            if not (options.plan or options.limits):
                raise InputError("give --plan NAME, or limits as in requests=600/min")
            change.plan, change.seconds = options.plan or "", options.seconds or 0.0
            change.limits.extend(options.limits)
        answer = remote.call(lambda stub: stub.SetKey, change)
    status: admin.KeyStatus = answer.key
    return status


def _detail(status: admin.KeyStatus) -> str:
    plan = f"plan {status.plan}" if status.plan else "no plan"
    parts = [tables.table(*key_wording.usage(status)) if status.usage else _NOT_COUNTED]
    if status.HasField("override"):
        parts.append(tables.table(*key_wording.overrides([status.override])))
    if status.override.plan not in ("", status.plan):
        parts.append("The pools file no longer has that plan, so the override is passed over.")
    return f"{printable(status.key)}, with {printable(plan)}\n" + "\n\n".join(parts)


def _top(listed: admin.ListKeysResponse) -> str:
    parts = [
        tables.table(*key_wording.top(listed.keys)) if listed.keys else "No key has called lately."
    ]
    if listed.overrides:
        parts.append(tables.table(*key_wording.overrides(listed.overrides)))
    return "\n\n".join(parts)


def _limit(text: str) -> admin.KeyLimit:
    name, equals, limit = text.rpartition("=")
    if not (equals and limit.isprintable()):
        raise ValueError(f"{quote(text)} has no limit; write RESOURCE=QUOTA, as requests=600/min")
    return admin.KeyLimit(resource=parse_name(name), limit=limit)


def _lasts(text: str) -> float:
    if not (seconds := parse_duration(text)):
        raise ValueError(f"{quote(text)} is no time; leave --for out for an override with no end")
    return seconds
