"""A stream with nothing to say, on a broker of its own that no fault strikes."""

import contextlib
import tempfile
from typing import NamedTuple

from commonpool._base.clock import monotonic
from commonpool_broker.cli.launch import LocalBroker
from tests.chaos.checker import Checker
from tests.chaos.links import Link, Network
from tests.chaos.rig import App, altered
from tests.live import eventually

_CONFIG = "pools: {idle: {policy: level, lease: 7d, resources: {cpu: 10}}}"


class IdleStream(NamedTuple):
    link: Link
    app: App
    checker: Checker

    def holds_its_grant(self):
        self.app.report_to(self.checker)
        return self.checker.holds("idle", self.app.name, monotonic()) == {"cpu": 1}

    def unbroken(self):
        """Whether the first connection is still open, and the grant valid."""
        return self.link.accepted == 1 and self.link.in_use and self.holds_its_grant()


@contextlib.contextmanager
def idle_stream(hurry=None):
    """`hurry` makes both ends' keepalive periods that many times shorter."""
    env, pools = altered(keepalive=hurry), {"idle": {"agents": 1, "wants": [{"cpu": 1}]}}
    with (
        LocalBroker(_CONFIG, env=env) as broker,
        Network() as network,
        tempfile.TemporaryDirectory(prefix="chaos-") as folder,
    ):
        link = network.link(int(broker.address.rpartition(":")[2]))
        with contextlib.closing(App("idle", [link], pools, folder, env)) as app:
            stream = IdleStream(link, app, Checker({"idle": {"cpu": 10}}))
            eventually(stream.holds_its_grant)
            yield stream
