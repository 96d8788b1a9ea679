"""Prints the `--help` of every command and subcommand, as JSON. One process is much faster."""

import contextlib
import io
import json
import os
import re
import runpy
import sys


def pages(words):
    sys.argv = [*words, "--help"]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        try:
            runpy.run_module("commonpool_broker", run_name="__main__")
        except SystemExit as end:
            if end.code:
                raise
    yield " ".join(words), output.getvalue()
    # Only a subcommand's name is indented by exactly four.
    for name in re.findall(r"^ {4}([a-z][\w-]*)", output.getvalue(), re.MULTILINE):
        yield from pages([*words, name])


os.environ.update(COLUMNS="1000", NO_COLOR="1")
print(json.dumps(dict(pages(["commonpool"]))))
