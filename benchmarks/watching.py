"""What it costs to look at a pool of 5,000 members: python -m benchmarks.watching"""

import contextlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

import httpx

from benchmarks.scale import cpu_seconds
from commonpool import Client
from commonpool_broker.cli.tables import table
from tests.live import command, eventually, metric
from tests.replicas import two_replicas

_CONFIG = "pools: {p: {policy: level, resources: {r: 1M}}}"
_CLIENTS, _MEMBERS_EACH = 5, 1000
# The page's own pace, and how many of its refreshes one measurement lasts.
_REFRESH, _REFRESHES = 2.0, 15


def _cpu(servers, *actions):
    """The part of a core that the servers use, while each action is done at every so many steps."""
    before, began = sum(map(cpu_seconds, servers)), time.monotonic()
    for step in range(_REFRESHES):
        for every, action in actions:
            if step % every == 0:
                action()
        time.sleep(max(began + (step + 1) * _REFRESH - time.monotonic(), 0))
    return (sum(map(cpu_seconds, servers)) - before) / (time.monotonic() - began)


def main():
    with contextlib.ExitStack() as stack:
        redis, (here, there) = stack.enter_context(two_replicas(_CONFIG))
        browser = stack.enter_context(httpx.Client(trust_env=False))
        # A join waits for the replica's next step, so many go at once.
        threads, joins = stack.enter_context(ThreadPoolExecutor(250)), []
        for number in range(_CLIENTS):
            address, tenant = (here, there)[number % 2].address, f"tenant-{number}"
            client = stack.enter_context(Client(address, tenant=tenant, timeout=60))
            wants = ({"r": 1 + n % 7} for n in range(_MEMBERS_EACH))
            joins += [threads.submit(client.join, "p", want=want) for want in wants]
        shares = [join.result() for join in joins]
        eventually(lambda: metric(here, "commonpool_members") == len(shares))
        time.sleep(15)

        def page():
            browser.get(f"http://{here.http}/page/state.json").raise_for_status()

        def members():
            listed = json.loads(command("members", "p", "--json", "--broker", here.address).stdout)
            assert len(listed) == len(shares)

        cases = {
            "nobody looks": [],
            "an open page": [(1, page)],
            "and `members` every 10 s": [(1, page), (5, members)],
            "and `members` every 2 s": [(1, page), (1, members)],
        }
        used = {name: _cpu([here, there, redis], *actions) for name, actions in cases.items()}
    rows = [[name, f"{cpu:.1%}", f"{cpu - used['nobody looks']:.1%}"] for name, cpu in used.items()]
    print(table(["", "BOTH REPLICAS AND REDIS", "ADDED"], rows))


if __name__ == "__main__":
    main()
