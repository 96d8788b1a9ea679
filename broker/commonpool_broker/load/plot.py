"""A load test's picture."""

from pathlib import Path

import numpy as np

from commonpool_broker.load.report import ResourceSeries
from commonpool_broker.load.run import Outcome
from commonpool_broker.simulation.plots import picture

_MOST_RESOURCES = 3


def draw(path: Path, resources: dict[str, ResourceSeries], outcome: Outcome) -> None:
    """Wants and grants against capacity, and how long a higher want waited."""
    shown = list(resources.items())[:_MOST_RESOURCES]
    with picture(path, 8, 2.8 * (len(shown) + 1)) as figure:
        *panels, waits = figure.subplots(len(shown) + 1, 1)
        for panel, (name, each) in zip(panels, shown, strict=True):
            panel.plot(each.seconds, each.want, color="0.65", label="wanted")
            panel.plot(each.seconds, each.held, color="C0", linewidth=2, label="held by clients")
            panel.plot(each.seconds, each.capacity, "k--", linewidth=1, label="capacity")
            panel.set(xlabel="seconds", ylabel=name, ylim=(0, None))
            panel.set_title(f"use {each.use:.1%}, peak {each.peak:.1%}", loc="left")
            panel.legend(ncols=3, loc="lower right")
        latencies = np.sort([each for log in outcome.logs for each in log.latencies]) * 1e3
        waits.set_title("from a higher want to its grant", loc="left")
        waits.set(xlabel="milliseconds", ylabel="% granted by then", ylim=(0, 102))
        if latencies.size:
            parts = np.arange(1, latencies.size + 1) * 100 / latencies.size
            waits.step(latencies, parts, where="post")
            waits.set_xlim(left=0)
        else:
            waits.text(0.5, 0.5, "no want rose", ha="center", transform=waits.transAxes)
