"""`commonpool members`"""

import argparse
import json
import sys
import time

from commonpool.v1 import admin_pb2 as admin
from commonpool_broker.cli import tables
from commonpool_broker.cli.flags import add_json, checked, parse_name
from commonpool_broker.cli.remote import Remote, add_admin
from commonpool_broker.server.admin import wording
from commonpool_broker.server.admin.plain import plain


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    parser.add_argument("pool", type=checked(parse_name), metavar="POOL")
    add_admin(parser, only_reads=True)
    add_json(parser)


def run(options: argparse.Namespace) -> int:
    """Lists every member. Those that owe a cut come first, and then the largest holders."""
    remote, request = Remote(options), admin.ListMembersRequest(pool=options.pool)
    [pool] = remote.pools(options.pool)
    members, silent = [], 0
    while True:
        page = remote.call(lambda stub: stub.ListMembers, request)
        members += page.members
        silent, request.page_token = max(silent, page.silent_replicas), page.next_page_token
        if not request.page_token:
            break
    members = wording.by_urgency(members, {each.name: each.capacity for each in pool.resources})
    if options.json:
        print(json.dumps([plain(member) for member in members], indent=2))
    else:
        print(tables.table(*wording.members(pool, members, time.time())))
    if silent:
        print(wording.silence(silent, "members"), file=sys.stderr)
    return 0
