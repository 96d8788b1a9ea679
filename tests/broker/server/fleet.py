"""Replicas on a simulated clock, and what Prometheus would read from them."""

import operator

from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from commonpool import _config as config
from commonpool._protocol.group import Group
from commonpool_broker.server.telemetry.pool_metrics import PoolMetrics
from commonpool_broker.simulation.world import World


class Fleet(World):
    """One pool `p`. Each message takes a millisecond, so that there are moments between them."""

    def __init__(self, settings="policy: level, resources: {r: 100}", replicas=1):
        pools = config.parse(f"pools: {{p: {{{settings}}}}}".encode(), "pools")
        super().__init__(pools.values(), replicas=replicas)
        #: Replicas that no message to or from the books reaches.
        self.cut_off = set()
        self.run(0.1)

    def carry(self, sender, receiver, message, deliver):
        if not (self.books["p"] in (sender, receiver) and self.cut_off & {sender, receiver}):
            self.at(self.now + 0.001, deliver)

    def add(self, want, tenant="", agents=1):
        return self.join("p", Group(agents, None, {"r": want}, self.rng()), tenant)

    def set_capacity(self, capacity):
        replica = self.brokers[0].replica
        replica.pools["p"].definition.override({"r": capacity}, "operator", self.now)
        replica.on_change(replica.pools["p"])

    def scrape(self, broker, in_touch=True):
        """Values by name and tenant, as read back from the text."""
        metrics = PoolMetrics(in_touch=in_touch)
        metrics.add(broker.replica.pools["p"], self.now)
        families = text_string_to_metric_families(generate_latest(metrics).decode())
        # A histogram's buckets differ by another label.
        samples = [s for family in families for s in family.samples if "le" not in s.labels]
        values = {
            (s.name.removeprefix("commonpool_"), s.labels.get("tenant")): s.value for s in samples
        }
        assert len(values) == len(samples), "Prometheus would drop a repeated series"
        return values

    def query(self):
        """As documented: `sum` over replicas for a counter, and `max` for a gauge."""
        combined = {}
        for broker in self.brokers:
            for (name, tenant), value in self.scrape(broker).items():
                key = name if tenant is None else (name, tenant)
                combine = operator.add if name.endswith("_total") else max
                combined[key] = combine(combined[key], value) if key in combined else value
        return combined
