"""Commands, flags and their choices, as `--help` gives them."""

import json
import re
from functools import cache


@cache
def commands_and_flags(tree):
    """Names such as `commonpool serve`, and that with `--log-format` or `--log-format=json`."""
    names = set()
    for command, page in json.loads(tree.program("help_pages.py").stdout).items():
        names.add(command)
        # A flag's own line has its forms, then two spaces and words that may name other flags.
        for forms in re.findall(r"^  (-\S+(?: \S+)*)", page, re.MULTILINE):
            listed = re.search(r"\{(.*?)\}", forms)
            for flag in re.findall(r"(?:^|, )(-[\w-]+)", forms):
                names.add(f"{command} {flag}")
                names.update(
                    f"{command} {flag}={x}" for x in (listed[1].split(",") if listed else ())
                )
    return names
