"""The module that every server imports. Each job adds a line to the file `events`."""

import json
import os
import time

from commonpool import Client
from commonpool._limiter import callers, membership

# On a busy machine, the broker's answer can take longer than a first try would wait for it.
callers.ANSWER_TIME = membership._WARM_UP = 10

client = Client()
limiter = client.limiter(os.environ["RATES"])
slots = client.slots(os.environ["SLOTS"])


def record(kind, **facts):
    with open("events", "a") as events:
        events.write(json.dumps({"kind": kind, "pid": os.getpid(), **facts}) + "\n")


def attempt():
    began = time.monotonic()
    allowed = limiter.try_acquire()
    record("attempt", began=began, ended=time.monotonic(), allowed=allowed)


def send():
    began = time.monotonic()
    limiter.acquire(timeout=60)
    record("send", began=began, ended=time.monotonic())


def hold():
    with slots.hold(timeout=60) as slot:
        began = time.monotonic()
        time.sleep(0.02)
        record("hold", began=began, ended=time.monotonic(), token=slot.token)


def keep():
    """Only the worker's leaving the pool, or the end of its lease, frees this slot."""
    slots.hold(timeout=60)
    record("keep")


def queue():
    record("queue")
    hold()


def ping():
    record("ping")


def run(job):
    {each.__name__: each for each in (attempt, send, hold, keep, queue, ping)}[job]()
