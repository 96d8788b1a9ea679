"""A replay's picture."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from commonpool._base.arrays import Array
from commonpool._inputs.text import excerpt
from commonpool._inputs.units import parse_amount
from commonpool._model.spec import ResourceSpec
from commonpool_broker.simulation.plots import picture
from commonpool_broker.simulation.replay.demand import Replay
from commonpool_broker.simulation.replay.meter import DEMAND, EQUAL, POOL
from commonpool_broker.simulation.replay.requests import RequestReplay

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RESOURCES, _MOST_NAMES, _NAME_LENGTH = 3, 40, 20
_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
_REQUEST_SLICES = 300
# Unix times from the year 1900 to 9000. An axis cannot name dates far outside them.
_DRAWABLE = (-2.2e9, 2.2e11)


def draw_demand(path: Path, title: str, replay: Replay) -> None:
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


def draw_requests(path: Path, title: str, replay: RequestReplay) -> None:
    """What was asked for and admitted of the first resources, and how each tenant fared."""
    shown = min(len(replay.spec.resources), _MOST_RESOURCES)
    with picture(path, 11.5, 3.75 * (shown + 1)) as figure:
        figure.suptitle(title, fontweight="bold")
        panels = figure.subplots(shown + 1, 1)
        for place in range(shown):
            _draw_permits(panels[place], replay, place)
            panels[place].legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3)
        _draw_tenants(panels[-1], replay)


def _time_axis(panel: "Axes", seconds: Array, began: float | None) -> Array:
    """Labels the axis, and gives the places on it of equally spaced times from the start."""
    from matplotlib import dates

    step = _in_words(float(seconds[1]))
    label = f"(each point is the mean over {seconds[1] / _UNITS[step]:.2g} {step})"
    if began is None or not _DRAWABLE[0] <= began <= _DRAWABLE[1] - seconds[-1]:
        unit = _in_words(float(seconds[-1]))
        places: Array = seconds / _UNITS[unit]
    else:
        unit = "UTC"
        first = dates.date2num(datetime.fromtimestamp(began, UTC))  # type: ignore[no-untyped-call]
        places = first + seconds / _UNITS["days"]
        locator = dates.AutoDateLocator(tz=UTC)  # type: ignore[no-untyped-call]
        formatter = dates.ConciseDateFormatter(locator, tz=UTC)  # type: ignore[no-untyped-call]
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(formatter)
    panel.set(xlabel=f"{unit} {label}", xlim=(places[0], places[-1]))
    return places


def _in_words(seconds: float) -> str:
    return next((name for name, length in _UNITS.items() if seconds >= 3 * length), "seconds")


def _amount_axis(panel: "Axes", resource: ResourceSpec) -> float:
    """Labels the axis and marks the capacity. Gives the amount that stands at 1 on it."""
    one = parse_amount(f"1{resource.unit}")[0]
    panel.axhline(resource.capacity / one, color="k", linestyle="--", linewidth=1, label="capacity")
    gap = "" if resource.unit[:1] in ("", "/") else ", in "
    panel.set_ylabel(excerpt(resource.name) + gap + resource.unit)
    return one


def _draw_permits(panel: "Axes", replay: RequestReplay, place: int) -> None:
    log, went = replay.log, replay.admitted
    end = max(float(np.max(log.time + np.nan_to_num(replay.waits))), 1.0)
    seconds = np.linspace(0.0, end, min(max(int(end), 1), _REQUEST_SLICES) + 1)
    edges, amounts = _time_axis(panel, seconds, log.began), log.amounts[place]
    scale = seconds[1] * _amount_axis(panel, replay.spec.resources[place])
    asked = np.histogram(log.time, seconds, weights=amounts)[0]
    admitted = np.histogram((log.time + replay.waits)[went], seconds, weights=amounts[went])[0]
    panel.stairs(asked / scale, edges, fill=True, color="0.85", label="asked for")
    panel.stairs(admitted / scale, edges, baseline=None, color="C0", label="admitted")
    panel.set_title(f"{amounts[went].sum() / (amounts.sum() or 1):.2%} admitted", loc="left")
    panel.set_ylim(bottom=0)


def _draw_tenants(panel: "Axes", replay: RequestReplay) -> None:
    went = replay.admitted
    each = sorted(replay.by_tenant().items(), key=lambda item: -item[1].size)[:_MOST_NAMES]
    ranks = np.arange(1, len(each) + 1)
    panel.bar(ranks, [100 * went[rows].mean() for _, rows in each], 0.6, color="C0")
    _name_ticks(panel, [name for name, _ in each])
    panel.set_title("What each tenant was admitted", loc="left")
    panel.set(xlabel="tenants, from the most requests to the fewest", ylabel="% of its requests")
    panel.set(xlim=(0, max(len(each), 8) + 1), ylim=(0, 104))


def _name_ticks(panel: "Axes", names: list[str]) -> None:
    ranks, short = range(1, len(names) + 1), [excerpt(name)[:_NAME_LENGTH] for name in names]
    panel.set_xticks(ranks, short, rotation=45, ha="right", rotation_mode="anchor", size=8)


def _draw_totals(panel: "Axes", replay: Replay, place: int) -> None:
    meter, resource = replay.meter, replay.spec.resources[place]
    edges, one = _time_axis(panel, meter.edges, replay.trace.began), _amount_axis(panel, resource)
    means = np.diff(meter.running[:, :, place], axis=0).T / (meter.edges[1] * one)
    panel.stairs(means[DEMAND], edges, fill=True, color="0.85", label="demand")
    panel.stairs(means[POOL], edges, baseline=None, color="C0", linewidth=1.3, label="this pool")
    panel.stairs(means[EQUAL], edges, baseline=None, color="C1", label="equal split")
    use = meter.use()[:, place]
    panel.set_title(f"Use {use[POOL]:.2%}, against {use[EQUAL]:.2%} split equally", loc="left")
    panel.set_ylim(bottom=0)


def _draw_agents(panel: "Axes", replay: Replay, place: int) -> None:
    agents, totals = replay.by_agent()
    totals = totals[:, place]
    order = np.argsort(-totals[DEMAND], kind="stable")[: np.count_nonzero(totals[DEMAND])]
    served = 100 * totals[:, order] / totals[DEMAND, order]
    ranks = np.arange(1, order.size + 1)
    if order.size <= _MOST_NAMES:
        panel.bar(ranks - 0.2, served[POOL], 0.4, color="C0", label="this pool")
        panel.bar(ranks + 0.2, served[EQUAL], 0.4, color="C1", label="equal split")
        _name_ticks(panel, [agents[agent] for agent in order])
    else:
        panel.plot(ranks, served[POOL], "C0.", label="this pool", rasterized=True)
        panel.plot(ranks, served[EQUAL], "C1.", label="equal split", rasterized=True)
    panel.set_title("What each agent was served", loc="left")
    panel.set(xlabel="agents, from the most demand to the least", ylabel="% of its demand")
    panel.set(xlim=(0, max(order.size, 8) + 1), ylim=(0, 104))
