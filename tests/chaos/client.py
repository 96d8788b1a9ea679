"""An application that logs all that its SDK holds as valid, until its standard input ends.

Its one argument is JSON: `brokers`, `tenant`, `log`, `seed`, and `pools`, each with its `agents`
and the `wants` that it draws from.
"""

import json
import os
import random
import sys
import threading
import time

from commonpool import Client
from commonpool._base.clock import monotonic
from commonpool._protocol.member import Member

_READ_EVERY = 0.2


def record_members(write):
    """Logs each change under the SDK's lock, so before the app or the broker can learn of it."""
    logged = {}

    def watch(method):
        def watched(member, *arguments, **options):
            try:
                return method(member, *arguments, **options)
            finally:
                holder = member.holder
                state = (holder.until, dict(zip(holder.names, holder.holds(), strict=True)))
                if state[1] and state != logged.get(member):
                    logged[member] = state
                    write("held", member.pool, monotonic(), *state)

        return watched

    for name in ("receive", "poll", "advance_to", "end"):
        setattr(Member, name, watch(getattr(Member, name)))


def work(client, pools, rng, write):
    shares = {
        name: client.join_many(name, pool["agents"], want=pool["wants"][0])
        for name, pool in pools.items()
    }
    while True:
        time.sleep(_READ_EVERY)
        for name, share in shares.items():
            began = monotonic()
            granted = {resource: float(each.sum()) for resource, each in share.granted.items()}
            write("read", name, began, monotonic(), granted)
            if len(wants := pools[name]["wants"]) > 1 and rng.random() < 0.4:
                share.set_want(rng.choice(wants))


def main():
    plan = json.loads(sys.argv[1])
    log = os.open(plan["log"], os.O_WRONLY | os.O_APPEND)

    def write(*record):
        os.write(log, json.dumps(record).encode() + b"\n")

    def crash(error):
        sys.__excepthook__(error.exc_type, error.exc_value, error.exc_traceback)
        os._exit(1)

    threading.excepthook = crash
    write("wall", time.time())
    record_members(write)
    client = Client(plan["brokers"], tenant=plan["tenant"], timeout=600)
    arguments = (client, plan["pools"], random.Random(plan["seed"]), write)
    threading.Thread(target=work, args=arguments, daemon=True).start()
    sys.stdin.read()
    threading.excepthook = lambda _: None
    client.close()


if __name__ == "__main__":
    main()
