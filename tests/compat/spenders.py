"""Limiters of any version that take permits from the pool `api` as fast as they can."""

import contextlib
import json

from tests.live import eventually


class Spender(contextlib.AbstractContextManager):
    """A running programs/spender.py."""

    def __init__(self, tree, broker, amount, log):
        self.name = f"calls for {amount} from {tree.name}, on a replica of {broker.tree.name}"
        self._log = log
        with log.open("w") as output:
            self._process = tree.start("spender.py", broker.address, "api", amount, stdout=output)

    def __exit__(self, *_):
        with self._process:
            self._process.kill()

    def lines(self):
        assert not self._process.poll(), f"the program crashed: {self.name}"
        # What follows the last line feed may be half written.
        return self._log.read_text().split("\n")[:-1]

    def begin(self):
        print(file=self._process.stdin, flush=True)

    def admitted(self):
        return [json.loads(line) for line in self.lines()[1:]]

    def total(self):
        return sum(amount for _, _, amount in self.admitted())

    def finish(self):
        self._process.stdin.close()
        assert self._process.wait(60) == 0, self.name


def start_together(stack, folder, limiters):
    """Starts a Spender for each (tree, broker, amount). None begins until all have joined."""
    spenders = [
        stack.enter_context(Spender(*limiter, folder / str(number)))
        for number, limiter in enumerate(limiters)
    ]
    eventually(lambda: all(spender.lines() for spender in spenders), 60, every=0.1)
    for spender in spenders:
        spender.begin()
    return spenders
