"""`helm test`: lists the pools as the admin, then joins one as a tenant and wants nothing of it.

The argument is the folder of tenants' tokens, if there are any. ADMIN_CERT_DIR is the folder of the
admin's certificate, if it has its own. The rest comes from COMMONPOOL_*.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from commonpool import Client, CommonpoolError, DeniedError

command = ["commonpool", "status", "--json"]
if admin := os.environ.get("ADMIN_CERT_DIR"):
    command += [f"--client-cert={admin}/tls.crt", f"--client-key={admin}/tls.key"]
status = subprocess.run(command, stdout=subprocess.PIPE, check=False)
if status.returncode:
    sys.exit(status.returncode)
pools = json.loads(status.stdout)["pools"]
print(f"the broker has {len(pools)} pool(s)")

tokens = sorted(Path(sys.argv[1]).glob("[!.]*")) if sys.argv[1:] else [None]
refusal = "the tenants' Secret has no keys"
for token in tokens:
    with Client(token=token, timeout=20) as client:
        for pool in pools:
            nothing = {resource["name"]: 0 for resource in pool["resources"]}
            try:
                client.join(pool["name"], want=nothing)
            except DeniedError as error:
                refusal = str(error)
                continue
            except CommonpoolError as error:
                sys.exit(str(error))
            print(f"joined {pool['name']!r}")
            sys.exit(0)
sys.exit(f"no tenant could join any pool: {refusal}")
