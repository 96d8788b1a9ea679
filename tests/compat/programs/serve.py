"""`commonpool serve`, until standard input ends. A line of input crashes a spare thread.

COMPAT_CONSTANTS may hold JSON such as {"module.NAME": 1}, which replaces constants of a release.
"""

import importlib
import json
import os
import runpy
import signal
import sys
import threading


def crash():
    raise RuntimeError("a test asked for this, to see how a crash is logged")


def follow_input():
    while os.read(0, 1024):
        threading.Thread(target=crash).start()
    os.kill(os.getpid(), signal.SIGTERM)


for path, value in json.loads(os.environ.get("COMPAT_CONSTANTS", "{}")).items():
    module, _, name = path.rpartition(".")
    assert hasattr(importlib.import_module(module), name), f"this version has no {path}"
    setattr(sys.modules[module], name, value)

threading.Thread(target=follow_input, daemon=True).start()
sys.argv.insert(1, "serve")
runpy.run_module("commonpool_broker", run_name="__main__")
