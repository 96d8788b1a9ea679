"""`commonpool status`"""

import argparse
import sys
import time

from commonpool_broker.cli import tables
from commonpool_broker.cli.flags import add_json
from commonpool_broker.cli.remote import Remote, add_admin
from commonpool_broker.inputs.errors import Failure
from commonpool_broker.inputs.text import printable

_CLEAR_SCREEN = "\x1b[H\x1b[J"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    add_admin(parser)
    parser.add_argument("--watch", action="store_true", help="refresh every second")
    add_json(parser)


def run(options: argparse.Namespace) -> int:
    """Shows every pool. Once `--watch` has started, it keeps going if the broker restarts."""
    remote = Remote(options)
    _show(remote, options)
    try:
        while options.watch:
            time.sleep(1)
            try:
                _show(remote, options)
            except Failure as error:
                print(printable(str(error)), file=sys.stderr)
    except KeyboardInterrupt:
        pass
    return 0


def _show(remote: Remote, options: argparse.Namespace) -> None:
    pools = remote.pools()
    if options.json:
        text = tables.to_json(pools, indent=None if options.watch else 2)
    else:
        text = "\n\n".join(map(tables.detail, pools))
        if options.watch:
            text = _CLEAR_SCREEN + text if sys.stdout.isatty() else text + "\n"
    print(text, flush=True)
