"""An application with several clients, which logs what they hold for tests/chaos/checker.py.

Takes the log's path. Each line of input is a JSON list that names a method of `Application` and
its arguments, and gets one line of JSON in reply. The pools are those of inputs/fleet.yaml.
"""

import contextlib
import json
import math
import os
import sys
import threading
import time

from commonpool import Client, WaitTimeoutError

SHARED, SLOTS, STEADY = ("level", "aimd"), 2, 50
PATIENCE = 30
READ_EVERY = 0.01
# Well under a round, so a grant cannot fall and rise again between two reads that are this close.
CLOSE = 0.04


class Contender:
    """A client that competes in a pool of each policy."""

    def __init__(self, name, brokers, tenant, log):
        self.client = Client(brokers, tenant=tenant, timeout=PATIENCE)
        self._name, self._log = name, log
        self._shares = {pool: self.client.join(pool, want={"units": 0}) for pool in SHARED}
        self._slots = self.client.slots("binary")
        self._lock = threading.Lock()
        self._held = self._wanted = 0
        self._closing = threading.Event()
        self._threads = [threading.Thread(target=self._read, args=[pool]) for pool in SHARED]
        self._threads += [threading.Thread(target=self._hold, args=[n]) for n in range(SLOTS)]
        for thread in self._threads:
            thread.start()

    def want(self, units, slots):
        for share in self._shares.values():
            share.set_want({"units": units})
        self._wanted = slots

    def holds(self):
        shares = {pool: share.granted["units"] for pool, share in self._shares.items()}
        return shares | {"binary": self._held}

    def close(self):
        self._wanted = 0
        self._closing.set()
        for thread in self._threads:
            thread.join()
        self.client.close()

    def _read(self, pool):
        """Logs what was certainly held between two reads, which is the smaller of them."""
        last_began, last_ended, last = -math.inf, -math.inf, 0.0
        while not self._closing.wait(READ_EVERY):
            began = time.monotonic()
            amount = self._shares[pool].granted["units"]
            ended = time.monotonic()
            if ended - last_began < CLOSE and min(last, amount):
                self._write(pool, last_ended, began, min(last, amount))
            last_began, last_ended, last = began, ended, amount

    def _hold(self, agent):
        while not self._closing.wait(READ_EVERY):
            if agent < self._wanted:
                with contextlib.suppress(WaitTimeoutError):
                    self._use(self._slots.hold(agent=agent, timeout=1), agent)

    def _use(self, slot, agent):
        with slot:
            self._count(+1)
            while agent < self._wanted and not slot.recalled.wait(READ_EVERY):
                pass
            self._count(-1)
            assert not slot.lost, f"{self._name} lost a slot"

    def _count(self, change):
        with self._lock:
            self._held += change
            self._write("binary", time.monotonic(), math.inf, self._held)

    def _write(self, pool, since, until, amount):
        record = json.dumps(["held", pool, since, until, {"units": amount}])
        os.write(self._log, f"{self._name}\t{record}\n".encode())


class Application:
    def __init__(self, log):
        self._log = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        self._contenders = {}

    def open(self, name, brokers, tenant):
        self._contenders[name] = Contender(name, brokers, tenant, self._log)

    def want(self, name, units, slots):
        self._contenders[name].want(units, slots)

    def holds(self, name):
        return self._contenders[name].holds()

    def close(self, name):
        self._contenders.pop(name).close()

    def keep(self, name):
        """Takes a share and a slot that nobody competes for, and crashes if either is lost."""
        client = self._contenders[name].client
        share = client.join("steady", want={"units": STEADY})
        slot = client.slots("steady-slots").hold(timeout=PATIENCE)
        deadline = time.monotonic() + PATIENCE
        while share.granted["units"] < 0.98 * STEADY:
            assert time.monotonic() < deadline, f"{name} has only {share.granted}"
            share.wait(0.05)

        def watch():
            while name in self._contenders:
                granted, lost = share.granted["units"], bool(slot.lost)
                if name in self._contenders:
                    assert granted >= 0.98 * STEADY, f"the steady share of {name} fell to {granted}"
                    assert not lost, f"{name} lost its steady slot"
                time.sleep(READ_EVERY)

        threading.Thread(target=watch).start()


def crash(*error):
    sys.__excepthook__(*error)
    os._exit(1)


sys.excepthook = crash
threading.excepthook = lambda error: crash(*error[:3])
application = Application(sys.argv[1])
for line in sys.stdin:
    method, *arguments = json.loads(line)
    print(json.dumps(getattr(application, method)(*arguments)), flush=True)
# The threads of clients that are still open would keep the process alive.
os._exit(0)
