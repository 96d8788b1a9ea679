"""A fake pool that can say exactly what has been taken from it."""

from commonpool.testing import FakeClient

PLENTY = 10**7


class Account:
    """The rates never run short, and a quota on each keeps the count."""

    def __init__(self, *names):
        rates = dict.fromkeys([*names, "probe"], 1e12)
        quotas = dict.fromkeys(names, f"{PLENTY}/d")
        self.client = FakeClient(rates={"api": rates}, quotas={"api": quotas})
        self.limiter = self.client.limiter("api")
        self._names, self._watcher = names, self.client.another().limiter("api")

    def spent(self):
        remaining = self._watcher.check({"probe": 1}).remaining
        return {name: round(PLENTY - remaining[name]) for name in self._names}
