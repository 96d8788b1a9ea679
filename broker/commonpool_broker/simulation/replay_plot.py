"""A replay's picture."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from commonpool_broker.inputs.text import excerpt
from commonpool_broker.simulation.plots import picture
from commonpool_broker.simulation.replay import DEMAND, EQUAL, POOL, Replay

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RESOURCES, _MOST_NAMES, _NAME_LENGTH = 3, 40, 20
_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


def draw(path: Path, title: str, replay: Replay) -> None:
    """For each of the first resources: demand and grants over time, and what each agent got."""
    shown = min(len(replay.spec.resources), _MOST_RESOURCES)
    with picture(path, 11.5, 7.5 * shown) as figure:
        figure.suptitle(title, fontweight="bold")
        panels = figure.subplots(2 * shown, 1)
        for place in range(shown):
            _draw_totals(panels[2 * place], replay, place)
            _draw_agents(panels[2 * place + 1], replay, place)
        for panel in panels:
            panel.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4)


def _draw_totals(panel: "Axes", replay: Replay, place: int) -> None:
    meter, resource = replay.meter, replay.spec.resources[place]
    unit = next((name for name, length in _UNITS.items() if replay.end >= 3 * length), "seconds")
    edges = meter.edges / _UNITS[unit]
    means = np.diff(meter.running[:, :, place], axis=0).T / meter.edges[1]
    panel.stairs(means[DEMAND], edges, fill=True, color="0.85", label="demand")
    panel.stairs(means[POOL], edges, baseline=None, color="C0", linewidth=1.3, label="this pool")
    panel.stairs(means[EQUAL], edges, baseline=None, color="C1", label="equal split")
    panel.axhline(resource.capacity, color="k", linestyle="--", linewidth=1, label="capacity")
    name, use = excerpt(resource.name), meter.use()[:, place]
    panel.set_title(f"Use {use[POOL]:.2%}, against {use[EQUAL]:.2%} split equally", loc="left")
    panel.set(
        xlabel=f"{unit} (each point is the mean over {edges[1]:.2g} {unit})", xlim=(0, edges[-1])
    )
    panel.set(ylabel=name + "/s" * resource.rate, ylim=(0, None))


def _draw_agents(panel: "Axes", replay: Replay, place: int) -> None:
    totals = replay.meter.totals[:, place]
    order = np.argsort(-totals[DEMAND], kind="stable")[: np.count_nonzero(totals[DEMAND])]
    served = 100 * totals[:, order] / totals[DEMAND, order]
    ranks = np.arange(1, order.size + 1)
    if order.size <= _MOST_NAMES:
        panel.bar(ranks - 0.2, served[POOL], 0.4, color="C0", label="this pool")
        panel.bar(ranks + 0.2, served[EQUAL], 0.4, color="C1", label="equal split")
        names = [excerpt(replay.trace.agents[agent])[:_NAME_LENGTH] for agent in order]
        panel.set_xticks(ranks, names, rotation=45, ha="right", rotation_mode="anchor", size=8)
    else:
        panel.plot(ranks, served[POOL], "C0.", label="this pool", rasterized=True)
        panel.plot(ranks, served[EQUAL], "C1.", label="equal split", rasterized=True)
    panel.set_title("What each agent was served", loc="left")
    panel.set(xlabel="agents, from the most demand to the least", ylabel="% of its demand")
    panel.set(xlim=(0, max(order.size, 8) + 1), ylim=(0, 104))
