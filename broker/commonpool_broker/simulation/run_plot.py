"""The paper's four figures, for any scenario."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from commonpool._base.arrays import Array
from commonpool._inputs.text import excerpt
from commonpool_broker.simulation.optimum import marginal_costs, total_cost, wants
from commonpool_broker.simulation.plots import picture
from commonpool_broker.simulation.run import Run
from commonpool_broker.simulation.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_AGENTS, _MOST_SERIES = 5, 4
_NEAR = 1e-4


class Plot:
    """Keeps what the figures need from each checkpoint of a run, and then draws them."""

    def __init__(self, scenario: Scenario, best: Array) -> None:
        self._scenario, self._best = scenario, best
        self._names = [excerpt(name) for name in scenario.pool.names]
        self._gradient = marginal_costs(scenario.cohorts, scenario.pool.names)
        self._least_cost = total_cost(scenario, best)
        self._summed = best.shape[0] > 1 and any(cohort.of_sum for cohort in scenario.cohorts)
        self._agents = self._spread_of_agents()
        self._peers = self._groups_of_peers()
        self._rounds: list[int] = []
        self._averages: list[Array] = []
        self._marginals: list[list[Array]] = []
        self._ratios: list[tuple[float, float]] = []

    def watch(self, rounds: int, average: Array) -> None:
        """Records a checkpoint, given the agents' average grants over the first `rounds` rounds."""
        marginal = self._gradient(average)
        self._rounds.append(rounds)
        self._averages.append(self._shown(average)[self._agents])
        self._marginals.append(
            [np.percentile(marginal[at], [0, 50, 100]) for at in self._peers.values()]
        )
        cost = total_cost(self._scenario, average) / (self._least_cost or np.nan)
        self._ratios.append((cost, average.sum() / (self._best.sum() or np.nan)))

    def draw(self, path: Path, title: str, run: Run) -> None:
        """Saves the picture."""
        with picture(path, 11.5, 8) as figure:
            figure.suptitle(title, fontweight="bold")
            panels = figure.subplots(2, 2).ravel()
            self._draw_averages(panels[0])
            self._draw_marginals(panels[1])
            self._draw_ratios(panels[2])
            self._draw_totals(panels[3], run)
            for panel in panels[:3]:
                panel.set(xscale="log", xlabel="rounds", xlim=(1, max(self._rounds[-1], 2)))
                panel.xaxis.set(major_formatter="{x:,.0f}", minor_formatter="")
            for panel in panels:
                if panel.lines:
                    panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)

    def _shown(self, allocation: Array) -> Array:
        shown: Array = allocation.sum(axis=0) if self._summed else allocation[0]
        return shown

    def _spread_of_agents(self) -> list[int]:
        """A few agents whose optimums differ as much as possible."""
        best = self._shown(self._best)
        marks = np.linspace(best.max(), best.min(), _MOST_AGENTS)
        rounded = (best / (best.max() or 1.0)).round(3) * best.max()
        return list(dict.fromkeys(int(np.abs(rounded - mark).argmin()) for mark in marks))

    def _groups_of_peers(self) -> dict[str, tuple[int, np.ndarray]]:
        """Groups of agents whose marginal costs should become equal.

        A group is one tenant's agents on one resource, leaving out those whose optimum is zero or
        all that they want.
        """
        cohorts, best = self._scenario.cohorts, self._best
        tenants = list(dict.fromkeys(cohort.tenant for cohort in cohorts))
        owner = np.repeat([tenants.index(c.tenant) for c in cohorts], [c.agents for c in cohorts])
        free = (best > _NEAR * best.mean(axis=1, keepdims=True)) & (
            best < (1 - _NEAR) * wants(self._scenario)
        )
        names = self._names
        if all(cohort.of_sum for cohort in cohorts):
            names = ["every resource"]
        peers: dict[str, tuple[int, np.ndarray]] = {}
        for resource, name in enumerate(names):
            for place, tenant in enumerate(tenants):
                agents = np.flatnonzero(free[resource] & (owner == place))
                label = f"{name}, {excerpt(tenant)}" if len(tenants) > 1 else name
                if agents.size and len(peers) < _MOST_SERIES:
                    peers[_label(label)] = (resource, agents)
        return peers

    def _agent_name(self, agent: int) -> str:
        pairs = zip(self._scenario.cohorts, self._scenario.columns(), strict=True)
        cohort, columns = next(pair for pair in pairs if agent < pair[1].stop)
        if not cohort.name:
            return f"agent {agent + 1}"
        return excerpt(cohort.name) + f" {agent - columns.start + 1}" * (cohort.agents > 1)

    def _draw_averages(self, panel: "Axes") -> None:
        best = self._shown(self._best)
        for place, agent in enumerate(self._agents):
            averages = [each[place] for each in self._averages]
            panel.plot(self._rounds, averages, f"C{place}", label=_label(self._agent_name(agent)))
            panel.axhline(best[agent], color=f"C{place}", linestyle="--", linewidth=1)
        panel.set_title("Averages against the optimum (dashed)", loc="left")
        panel.set(
            ylabel="average of " + ("the sum of resources" if self._summed else self._names[0])
        )
        _frame(panel, [0.0, best.max()], np.array(self._averages))

    def _draw_marginals(self, panel: "Axes") -> None:
        panel.set_title("Marginal costs: median and range (optimum dashed)", loc="left")
        if not self._peers:
            text = "every agent has all it wants, or nothing"
            panel.text(0.5, 0.5, text, ha="center", transform=panel.transAxes)
            return
        at_best = self._gradient(self._best)
        levels = [float(np.median(at_best[at])) for at in self._peers.values()]
        for place, label in enumerate(self._peers):
            low, median, high = np.transpose([each[place] for each in self._marginals])
            panel.fill_between(self._rounds, low, high, color=f"C{place}", alpha=0.2, linewidth=0)
            panel.plot(self._rounds, median, f"C{place}", label=label)
            panel.axhline(levels[place], color=f"C{place}", linestyle="--", linewidth=1)
        panel.set(ylabel="marginal cost at the average")
        if max(levels) > 10 * min(levels):
            panel.set(yscale="log", ylim=(min(levels) / 5, max(levels) * 5))
            panel.yaxis.set(major_formatter="{x:,g}", minor_formatter="")
        else:
            _frame(panel, [0.0, max(levels)], np.array(self._marginals))

    def _draw_ratios(self, panel: "Axes") -> None:
        cost, use = np.transpose(self._ratios)
        panel.plot(self._rounds, cost, "C0", label="cost ÷ least cost")
        panel.plot(self._rounds, use, "C1", label="amount held ÷ the optimum's")
        panel.axhline(1, color="k", linestyle="--", linewidth=1)
        panel.set_title("Cost ratio: below 1 only if capacity is left unused", loc="left")
        _frame(panel, [0.95, 1.0], np.nan_to_num(self._ratios, nan=1.0))

    def _draw_totals(self, panel: "Axes", run: Run) -> None:
        rounds = [number for number, _ in run.last]
        for place, resource in enumerate(self._scenario.pool.resources[:_MOST_SERIES]):
            totals = [100 * each[place] / (resource.capacity or 1.0) for _, each in run.last]
            style = {"marker": "o", "markersize": 2.5, "linewidth": 1.2}
            panel.plot(rounds, totals, f"C{place}", label=_label(self._names[place]), **style)  # type: ignore[arg-type]
        panel.axhline(100, color="k", linestyle="--", linewidth=1)
        when = "in the last rounds" if run.rested_at is None else "until the pool rests"
        panel.set_title(f"Totals against capacity (dashed), {when}", loc="left")
        low, high = panel.get_ylim()
        panel.set(xlabel="round", ylabel="% of capacity", ylim=(min(low, 95), max(high, 105)))
        panel.xaxis.get_major_locator().set_params(integer=True, nbins=6)  # type: ignore[call-arg]
        panel.xaxis.set_major_formatter("{x:,.0f}")


def _frame(panel: "Axes", marks: list[float], values: Array) -> None:
    """Fits the y axis to the marks and values, ignoring early spikes that would flatten them."""
    top = max(marks[1], min(values.max(), 2 * marks[1]), values[-1].max()) or 1.0
    bottom = min(marks[0], values.min())
    margin = 0.06 * (top - bottom)
    panel.set_ylim(max(bottom - margin, 0.0), top + margin)


def _label(text: str) -> str:
    """Pads a label that starts with an underscore, which Matplotlib would leave out of a legend."""
    return f" {text}" if text.startswith("_") else text
