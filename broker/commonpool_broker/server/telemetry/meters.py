"""The broker's own metrics. Each replica reports only itself, so these add up across replicas."""

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from commonpool_broker.server.telemetry.rule_hits import RuleHits

_LATENCIES = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5)


class BrokerMeters:
    """One registry's worth."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.ready = Gauge("commonpool_ready", "1 while /readyz passes.", registry=registry)
        self.streams = Gauge("commonpool_streams", "Open client streams.", registry=registry)
        self.refused = Counter(
            "commonpool_refused_streams",
            "Calls that were refused or cut off.",
            ["reason"],
            registry=registry,
        )
        self.envoy_unmatched = Counter(
            "commonpool_envoy_unmatched",
            "Gateways' calls with a domain, resource, tenant or plan that the broker lacks.",
            ["reason"],
            registry=registry,
        )
        self.rule_hits = RuleHits()
        registry.register(self.rule_hits)
        self.redis_latency = Histogram(
            "commonpool_redis_latency_seconds",
            "How long a write to the books takes.",
            buckets=_LATENCIES,
            registry=registry,
        )
        self.redis_errors = Counter(
            "commonpool_redis_errors", "Redis calls that failed or timed out.", registry=registry
        )
        self.file_valid = Gauge(
            "commonpool_config_valid",
            "0 while the files on disk are broken and the last good ones stay in force.",
            ["source"],
            registry=registry,
        )
        self.reloads = Counter(
            "commonpool_config_reloads",
            "Changes of the files that were applied.",
            ["source"],
            registry=registry,
        )
        for reason in ("unauthenticated", "denied", "invalid", "full"):
            self.refused.labels(reason)
        for reason in ("domain", "resource", "tenant", "plan", "request"):
            self.envoy_unmatched.labels(reason)
