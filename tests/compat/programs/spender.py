"""Takes permits as fast as it can, and prints when each call began and ended, as a line of JSON.

Takes a broker's address, a pool, and the amount of each call. It prints a line when it has joined,
begins at the first line of its input, and stops at the end of that.
"""

import json
import sys
import threading
import time

from commonpool import Client


def spend(limiter, amount, stop):
    while not stop.is_set():
        began = time.monotonic()
        limiter.acquire(amount, timeout=60)
        print(json.dumps([began, time.monotonic(), amount]), flush=True)


def wait_for_the_end(stop):
    sys.stdin.read()
    stop.set()


def main(address, pool, amount):
    with Client(address, timeout=60) as client:
        limiter, stop = client.limiter(pool), threading.Event()
        print("joined", flush=True)
        sys.stdin.readline()
        threading.Thread(target=wait_for_the_end, args=[stop], daemon=True).start()
        spend(limiter, int(amount), stop)


if __name__ == "__main__":
    main(*sys.argv[1:])
