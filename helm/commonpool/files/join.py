"""`helm test`: lists the pools as the admin, then joins one as a tenant and wants nothing of it.

The argument is the folder of tenants' tokens, if there are any. ADMIN_CERT_DIR is the folder of the
admin's certificate, if it has its own. HTTP_ADDRESS is the HTTP API's, if that is on, and the
tenant then calls it too. The rest comes from COMMONPOOL_*.
"""

import http.client
import json
import os
import ssl
import subprocess
import sys
from pathlib import Path

from commonpool import Client, CommonpoolError, DeniedError


def call_http_api(address, token):
    """Reads the API's description, which needs a tenant's credentials and takes no permit."""
    if os.environ.get("COMMONPOOL_TLS"):
        context = ssl.create_default_context(cafile=os.environ.get("COMMONPOOL_CA"))
        if cert := os.environ.get("COMMONPOOL_CLIENT_CERT"):
            context.load_cert_chain(cert, os.environ["COMMONPOOL_CLIENT_KEY"])
        web = http.client.HTTPSConnection(address, timeout=20, context=context)
    else:
        web = http.client.HTTPConnection(address, timeout=20)
    headers = {}
    if token:
        lines = map(str.strip, token.read_text("utf-8-sig").splitlines())
        first = next(line for line in lines if line and not line.startswith("#"))
        headers["Authorization"] = f"Bearer {first}"
    try:
        web.request("GET", "/openapi.json", headers=headers)
        reply = web.getresponse()
    except (OSError, http.client.HTTPException) as error:
        sys.exit(f"cannot reach the HTTP API at {address}: {error}")
    if reply.status != http.client.OK:
        sys.exit(f"the HTTP API at {address} answered {reply.status}: {reply.read().decode()}")
    print("the HTTP API answers")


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
            if address := os.environ.get("HTTP_ADDRESS"):
                call_http_api(address, token)
            print(f"joined {pool['name']!r}")
            sys.exit(0)
sys.exit(f"no tenant could join any pool: {refusal}")
