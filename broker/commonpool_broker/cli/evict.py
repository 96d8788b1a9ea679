"""`commonpool evict`"""

import argparse
import json

from commonpool._inputs.text import quote
from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.cli.flags import add_json, checked, parse_name
from commonpool_broker.cli.remote import Remote, add_admin, add_by, who
from commonpool_broker.server.admin.plain import plain


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    parser.add_argument("pool", type=checked(parse_name), metavar="POOL")
    text = "its id, from `commonpool members`"
    parser.add_argument("member", type=checked(parse_name), metavar="MEMBER", help=text)
    text = "free what it holds at once; if it is still at work, the pool goes over capacity"
    # No variable may set this, as one does for other flags.
    argparse.ArgumentParser.add_argument(parser, "--now", action="store_true", help=text)
    add_by(parser)
    add_admin(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> int:
    """Ends the member, and says when what it holds is free."""
    request = admin.EvictMemberRequest(
        pool=options.pool, member=options.member, by=who(options), at_once=options.now
    )
    done = Remote(options).call(lambda stub: stub.EvictMember, request)
    if options.json:
        print(json.dumps(plain(done), indent=2))
        return 0
    member = done.member
    pid = f", pid {member.pid}" if member.pid else ""
    free = f"What it holds is free within {done.free_within:g} s."
    if options.now and done.free_within:
        free += " This broker is too old for --now."
    elif options.now:
        free = "What it held is free now. If it is still at work, the pool is over capacity."
    whose = f"tenant {quote(member.tenant)}, host {quote(member.host)}{pid}"
    print(f"Evicted {member.id} ({whose}). {free}")
    return 0
