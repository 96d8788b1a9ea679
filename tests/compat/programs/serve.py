"""`commonpool serve`, until standard input ends. A line of input crashes a spare thread."""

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


threading.Thread(target=follow_input, daemon=True).start()
sys.argv.insert(1, "serve")
runpy.run_module("commonpool_broker", run_name="__main__")
