"""Two services size their sets of workers to a share of a cluster's CPU and memory.

Run it with `python examples/workers.py`. It starts a broker of its own.
"""

import threading

from commonpool import Client, costs
from commonpool_broker.cli.launch import LocalBroker  # stands in for `commonpool serve`

POOLS = """
pools:
  cluster:
    policy: level
    resources: {cpu: 12, memory: 24}
"""


class Workers:
    """As many threads as the share has room for."""

    def __init__(self, name, each):
        self.name, self.each, self.stops = name, each, []

    def resize(self, granted):
        size = int(min(granted[resource] / need for resource, need in self.each.items()) + 0.01)
        while len(self.stops) > size:
            self.stops.pop().set()
        while len(self.stops) < size:
            self.stops.append(stop := threading.Event())
            threading.Thread(target=stop.wait, daemon=True).start()  # real work goes here


def show(event, share, *services):
    while share.wait(timeout=1):  # until the pool has come to rest
        pass
    print(f"{event:46}", ", ".join(f"{len(s.stops):2} {s.name} workers" for s in services))


def main(broker):
    batch = Workers("batch", {"cpu": 1, "memory": 2})
    web = Workers("web", {"cpu": 1, "memory": 1})
    with Client(broker) as batch_client, Client(broker) as web_client:
        batch_share = batch_client.join("cluster")
        batch_share.on_change(batch.resize)
        show("batch has the cluster to itself", batch_share, batch, web)

        with web_client.join("cluster", cost=costs.weighted(2)) as web_share:
            web_share.on_change(web.resize)
            show("web joins, with twice the weight", batch_share, batch, web)

            web_share.set_want({"cpu": 2, "memory": 2})
            show("web has a quiet hour, and wants two workers", batch_share, batch, web)
        show("web leaves", batch_share, batch, web)


if __name__ == "__main__":
    with LocalBroker(POOLS) as local:
        main(local.address)
