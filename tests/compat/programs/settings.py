"""Makes clients that leave each of their settings to its variable. Takes a broker and a folder."""

import contextlib
import sys
from pathlib import Path

from commonpool import TLS, Client, UsageError

broker, folder = sys.argv[1:]
Client(broker).close()
# The missing file stops this one before it can call the default address.
with contextlib.suppress(UsageError):
    Client(tls=TLS(ca=Path(folder, "missing.pem")))
