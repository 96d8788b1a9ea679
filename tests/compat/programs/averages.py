"""Saves averages, or opens saved ones and prints what they hold.

Takes `save` or `open`, a broker and a file. The pools are `shares` and `slots`.
"""

import json
import sys
from pathlib import Path

import numpy as np

from commonpool import Client

AGENTS = ["van", 7]


def save(client):
    share = client.join("shares", want={"cpu": 8, "memory": 3})
    many = client.join_many("shares", 3, want={"cpu": np.array([1, 2, 3]), "memory": 5})
    slots = client.slots("slots")
    for agent in AGENTS:
        with slots.hold(agent=agent):
            while not slots.average(agent)["charger"] > 0.1:
                share.wait(0.05)
    for each in (share, many):
        # Until a round has ended, `average` gives the grant and there is nothing to save.
        first = each.round
        while each.round == first or not all(np.all(x > 0.5) for x in each.average.values()):
            each.wait(0.05)
    return texts(share, many, slots)


def read(client, saved):
    # With no wants there is no grant that could pass for an average.
    nothing = {"cpu": 0, "memory": 0}
    share = client.join("shares", want=nothing, averages=saved["share"])
    many = client.join_many("shares", 3, want=nothing, averages=saved["join_many"])
    slots = client.slots("slots", averages=saved["slots"])
    return {
        "averages": {
            "share": share.average,
            "join_many": {name: each.tolist() for name, each in many.average.items()},
            "slots": {agent: slots.average(agent) for agent in AGENTS},
        },
        "saved again": texts(share, many, slots),
    }


def texts(share, many, slots):
    kinds = {"share": share, "join_many": many, "slots": slots}
    return {kind: each.save_averages() for kind, each in kinds.items()}


action, broker, file = sys.argv[1:]
with Client(broker, timeout=30) as connected:
    if action == "save":
        Path(file).write_text(json.dumps(save(connected)))
    else:
        print(json.dumps(read(connected, json.loads(Path(file).read_text()))))
