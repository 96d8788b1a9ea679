"""The HTTP API and Envoy's service beside empty handlers: python -m benchmarks.front_ends

A real Envoy is the gRPC client. It answers its own callers as soon as it has a decision.
"""

import argparse
import contextlib
import itertools
import json
import statistics
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import uvloop

from benchmarks.http_load import flat_out, paced, request
from benchmarks.scale import cpu_seconds
from commonpool_broker.cli.launch import LocalBroker
from tests.api import HTTP
from tests.envoy import envoy

_RATES = {"requests": "1M/s", "tokens": "100M/s"}
_KEYED = _RATES | {"requests": {"capacity": "1M/s", "per_key": "1M/h"}}


def _with_rules(count):
    """Half of them have wildcards, and each has a limit of its own. One more is for other keys."""
    values = [f"customer-{n}" if n % 2 else f"cust*-{n}" for n in range(count)]
    limits = ({"unit": "hour", "requests_per_unit": 10**6 + n} for n in itertools.count())
    rules = [{"key": "key", "value": value, "rate_limit": next(limits)} for value in [*values, ""]]
    resources = dict.fromkeys(_RATES, "unlimited")
    return {"resources": resources, "descriptors": [{"key": "resource", "descriptors": rules}]}


_POOLS = {
    "ample": {"resources": _RATES},
    "scarce": {"resources": _RATES | {"requests": "100/s"}},
    "keyed": {"resources": _KEYED},
    "few": _with_rules(10),
    "many": _with_rules(10_000),
}
_CASES = {
    "ample": "admitted",
    "scarce": "refused",
    "keyed": "admitted, with 1,000 keys",
    "few": "the same, under 10 rules",
    "many": "the same, under 10,000 rules",
}
_RUNS = {"HTTP": ("ample", "scarce", "keyed"), "gate": ("keyed",), "Envoy": tuple(_CASES)}
_ENVOY = str(Path(sys.executable).with_name("envoy"))
_ANSWER = {
    "name": "envoy.filters.http.fault",
    "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault",
        "abort": {"http_status": 200, "percentage": {"numerator": 100}},
    },
}


@contextlib.contextmanager
def _empty_server():
    command = [sys.executable, "-m", "benchmarks.empty_server"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        address, http = (f"127.0.0.1:{int(port)}" for port in process.stdout.readline().split())
        yield types.SimpleNamespace(process=process, address=address, http=http)


def _gateway(server, pool):
    def one_call_for_a_request(manager):
        del manager["http_filters"][0]["typed_config"]["rate_limits"][1:]
        manager["http_filters"].insert(1, _ANSWER)

    # With its usual timeout Envoy would hide the slow calls.
    settings = {"domain": pool, "timeout": "30s", "failure_mode_deny": True}
    return envoy(_ENVOY, [server], 1, change=one_call_for_a_request, **settings)


def _requests(front_end, pool):
    def one(key):
        if front_end == "Envoy":
            return request("/", **({"x_customer": key} if key else {}))
        if front_end == "gate":
            path = f"/v1/pools/{pool}/gate?key=X-Customer&resource=requests"
            return request(path, x_customer=key).replace(b"POST", b"GET", 1)
        body = '{"amounts": {"requests": 1}' + (f', "key": "{key}"}}' if key else "}")
        return request(f"/v1/pools/{pool}/permits", body, content_type="application/json")

    keys = [f"customer-{number}" for number in range(1000)]
    keys = [""] if pool in ("ample", "scarce") else keys
    return itertools.cycle([one(key) for key in keys])


def _speeds(servers, front_end, pool, seconds, runs):
    """For each server, the median decisions for a second, and for a second of its CPU."""
    requests, results = _requests(front_end, pool), [[] for _ in servers]
    with contextlib.ExitStack() as stack:
        addresses = [
            stack.enter_context(_gateway(server, pool)) if front_end == "Envoy" else server.http
            for server in servers
        ]
        for address in addresses:
            uvloop.run(flat_out(address, requests, 2.0))
        for _ in range(runs):
            for server, address, result in zip(servers, addresses, results, strict=True):
                before = cpu_seconds(server)
                statuses = uvloop.run(flat_out(address, requests, seconds))
                assert statuses.keys() <= {200, 429}, statuses
                count = statuses.total()
                result.append((count / seconds, count / (cpu_seconds(server) - before)))
    return [[statistics.median(each) for each in zip(*result, strict=True)] for result in results]


def _times(server, pool, seconds):
    requests = _requests("Envoy", pool)
    with _gateway(server, pool) as address:
        uvloop.run(paced(address, requests, 2.0, 1000))
        statuses, times = zip(*uvloop.run(paced(address, requests, seconds, 1000)), strict=True)
    assert set(statuses) <= {200, 429}, set(statuses)
    return np.percentile(times, [50, 99]) * 1000


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.front_ends", description=__doc__)
    parser.add_argument("--seconds", type=float, default=2.0, help="the length of each run")
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    with LocalBroker(json.dumps({"pools": _POOLS}), HTTP) as broker, _empty_server() as empty:
        print("| front end | calls | a second | an empty handler's | ratio | ratio by CPU time |")
        for front_end, pool in ((name, pool) for name, pools in _RUNS.items() for pool in pools):
            ours, base = _speeds((broker, empty), front_end, pool, options.seconds, options.runs)
            ratios = f"{ours[0] / base[0]:.2f} | {ours[1] / base[1]:.2f}"
            print(f"| {front_end} | {_CASES[pool]} | {ours[0]:,.0f} | {base[0]:,.0f} | {ratios} |")
        print("\n| 1,000 calls a second through Envoy | p50, ms | p99, ms |")
        rows = [(case, broker, pool) for pool, case in _CASES.items()]
        for case, server, pool in [*rows, ("an empty handler", empty, "ample")]:
            median, slow = _times(server, pool, options.seconds * options.runs)
            print(f"| {case} | {median:.1f} | {slow:.1f} |")


if __name__ == "__main__":
    main()
