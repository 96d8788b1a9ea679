"""Prints, as JSON, what a release makes of each message in a file: its kind, or "ignored".

A lost notice costs only delay, so no caller could tell. This uses the release's internals, which
never change.
"""

import json
import sys
from pathlib import Path

from commonpool_broker.books import codec


def kind_of(message):
    try:
        inquiry = hasattr(codec, "decode_inquiry") and codec.decode_inquiry(message)
        return type(inquiry or codec.decode_notice(message)[1]).__name__
    except codec.DAMAGE:
        return "ignored"


messages = json.loads(Path(sys.argv[1]).read_text())
print(json.dumps([kind_of(message.encode()) for message in messages]))
