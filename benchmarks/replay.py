"""How `commonpool replay` grows with the length of a request log.

Each log has four tenants, whose requests come at random and ask for 1.2 times the capacity. Each
replay is a process of its own, and its time and memory include Python's start.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

_PER_SECOND, _TOKENS, _TENANTS = 20, 600, 4
_FLAGS = ("--kind", "requests", "--capacity", "tokens=10k/s")


def write_log(path: Path, requests: int) -> None:
    """The same requests in every run."""
    random = np.random.default_rng(0)
    times = random.exponential(1 / _PER_SECOND, requests).cumsum()
    tenants = random.integers(_TENANTS, size=requests)
    tokens = random.integers(1, 2 * _TOKENS, requests)
    with path.open("w") as file:
        file.write("time,tenant,tokens\n")
        file.writelines(map("{:.3f},t{},{}\n".format, times, tenants, tokens))


def measure(path: Path) -> tuple[float, float]:
    """The CPU seconds of one replay, and its peak memory in MiB."""
    command = [sys.executable, "-m", "commonpool_broker", "replay", str(path), *_FLAGS]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("the replay failed")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit


def main() -> None:
    """Prints a row for each length."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, nargs="+", default=[50_000, 500_000])
    print("| requests | CPU seconds | peak memory, MiB |\n|---|---|---|")
    for requests in parser.parse_args().requests:
        with tempfile.TemporaryDirectory() as folder:
            write_log(path := Path(folder, "requests.csv"), requests)
            seconds, memory = measure(path)
        print(f"| {requests:,} | {seconds:.0f} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    main()
