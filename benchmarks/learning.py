"""How closely `learn: true` follows a provider that allows less than the file says.

python -m benchmarks.learning live        five processes, httpx and an HTTP server on loopback
python -m benchmarks.learning simulated   many kinds of provider, on the simulator's clock
"""

import argparse
import contextlib
import itertools
import math
import multiprocessing
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from benchmarks.callers import SimulatedLimiter
from benchmarks.providers import PROVIDERS, keep_calling
from commonpool import Client
from commonpool._model.spec import PoolSpec, ResourceSpec
from commonpool.httpx import Transport
from commonpool_broker.cli.launch import LocalBroker
from commonpool_broker.simulation.world import World

RATE, PROCESSES, THREADS = 100, 5, 3
#: Seconds to settle, to be measured after that, and to recover once the provider has relented.
SETTLE, MEASURE, RECOVER = 20, 60, 150
#: The pool has recovered when it averages 95% of the file's rate over this many seconds.
STRETCH = 3
POOLS = f"pools: {{api: {{policy: level, learn: true, resources: {{requests: {RATE}/s}}}}}}"


def follow(provider, clock, sleep, *, relents=True):
    """The part of the provider's rate that was served, the part of calls refused, and recovery."""
    began = provider.calls[0][0]
    sleep(began + SETTLE + MEASURE - clock())
    served, refused = provider.score(began + SETTLE, began + SETTLE + MEASURE)
    served /= provider.rate
    provider.rate, relented = 2 * RATE, clock()
    while relents and (now := clock()) < relented + RECOVER:
        if provider.score(now - STRETCH, now)[0] >= 0.95 * RATE:
            return served, refused, now - relented
        sleep(1)
    return served, refused, math.inf


@contextlib.contextmanager
def serving(provider, reply):
    """Serves on loopback, and gives the URL. A refusal has `Retry-After: 1`."""
    lock = threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            with lock:
                wait = provider.call(time.monotonic())
            time.sleep(reply)
            self.send_response_only(429 if wait else 200)
            if wait:
                self.send_header("Retry-After", "1")
            self.send_header("Content-Length", "0")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()


def work(address, url, start, stop):
    """One process, which calls as fast as its limiter allows."""
    ends = time.monotonic() + 60 + SETTLE + MEASURE + RECOVER

    def call():
        while not stop.is_set() and time.monotonic() < ends:
            http.get(url)

    with Client(address, timeout=60) as client:
        transport = Transport(client.limiter("api"), timeout=60)
        with httpx.Client(transport=transport, trust_env=False) as http:
            threads = [threading.Thread(target=call) for _ in range(THREADS)]
            start.wait(60)
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()


def live(kind, percent, reply=0.02):
    provider, spawn = PROVIDERS[kind](RATE * percent / 100), multiprocessing.get_context("spawn")
    start, stop = spawn.Barrier(PROCESSES + 1), spawn.Event()
    with LocalBroker(POOLS) as broker, serving(provider, reply) as url:
        given = (broker.address, url, start, stop)
        workers = [spawn.Process(target=work, args=given, daemon=True) for _ in range(PROCESSES)]
        for worker in workers:
            worker.start()
        try:
            start.wait(60)
            time.sleep(SETTLE)
            return follow(provider, time.monotonic, time.sleep)
        finally:
            stop.set()
            for worker in workers:
                worker.join(60)


def simulated(kind, percent, *, exact, reply, seed, relents):
    """The seed also picks the policy and the number of replicas."""
    policy, resource = ("level", "aimd")[seed // 2 % 2], ResourceSpec("a", RATE, rate=True)
    pool = PoolSpec("api", policy, (resource,), learn=True)
    world = World([pool], replicas=1 + seed % 2, seed=seed)
    world.delay = 0.0005
    provider = PROVIDERS[kind](RATE * percent / 100)
    limiters = [SimulatedLimiter(world, "api") for _ in range(PROCESSES)]
    world.run(1 + world.random.random())
    for limiter in limiters:
        keep_calling(limiter, provider, reply=reply, exact=exact)
    world.run(SETTLE)
    return follow(provider, lambda: world.now, world.run, relents=relents)


def show(kind, percent, results):
    served, refused, recovery = zip(*results, strict=True)
    print(
        f"{kind:8} allows {percent}%: served {min(served):.1%} to {max(served):.1%} of that, "
        f"at most {max(refused):.2%} refused, back at 95% after {min(recovery):.0f} s",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("mode", choices=["live", "simulated"])
    parser.add_argument("--providers", nargs="+", choices=PROVIDERS)
    parser.add_argument("--percents", nargs="+", type=int, default=[30, 60])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    kinds = options.providers or (["sliding"] if options.mode == "live" else PROVIDERS)
    for place, (kind, percent) in enumerate(itertools.product(kinds, options.percents)):
        if options.mode == "live":
            show(kind, percent, [live(kind, percent)])
            continue
        # Recovery hardly depends on the kind of answer, so only the first run measures it.
        answers = enumerate(itertools.product((False, True), (0.005, 0.3)))
        first = options.seed + place
        results = [
            simulated(kind, percent, exact=exact, reply=reply, seed=first + run, relents=not run)
            for run, (exact, reply) in answers
        ]
        show(kind, percent, results)


if __name__ == "__main__":
    main()
