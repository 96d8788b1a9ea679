"""The module that every server imports. Each job adds a line to the file `events`."""

import json
import os
import time

from commonpool import Client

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


def queue():
    record("queue")
    hold()


def ping():
    record("ping")


def run(job):
    {each.__name__: each for each in (attempt, send, hold, queue, ping)}[job]()
