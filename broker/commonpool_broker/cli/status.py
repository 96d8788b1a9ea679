"""`commonpool status`"""

import argparse
import shutil
import sys
import time

from commonpool._inputs.errors import Failure
from commonpool._inputs.text import printable
from commonpool_broker.cli import screen, tables
from commonpool_broker.cli.flags import add_json, checked, parse_name
from commonpool_broker.cli.remote import Remote, add_admin

_CLEAR_SCREEN = "\x1b[H\x1b[J"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    text = "the one pool to show (default: all)"
    parser.add_argument("pool", nargs="?", type=checked(parse_name), metavar="POOL", help=text)
    add_admin(parser, only_reads=True)
    parser.add_argument("--watch", action="store_true", help="refresh every second")
    add_json(parser)


def run(options: argparse.Namespace) -> int:
    """Shows the pools. Once `--watch` has started, it keeps going if the broker restarts."""
    remote = Remote(options)
    _show(remote, options)
    try:
        while options.watch:
            time.sleep(1)
            try:
                _show(remote, options)
            except Failure as error:
                print(_CLEAR_SCREEN if _redraws(options) else "", end="", flush=True)
                print(printable(str(error)), file=sys.stderr)
    except KeyboardInterrupt:
        pass
    return 0


def _redraws(options: argparse.Namespace) -> bool:
    return bool(options.watch and not options.json and sys.stdout.isatty())


def _show(remote: Remote, options: argparse.Namespace) -> None:
    pools = remote.pools(options.pool or "")
    if options.json:
        text = tables.to_json(pools, indent=None if options.watch else 2)
    elif _redraws(options):
        text = _CLEAR_SCREEN + screen.fit(pools, shutil.get_terminal_size())
    else:
        text = "\n\n".join(map(tables.detail, pools)) + "\n" * options.watch
    print(text, flush=True)
