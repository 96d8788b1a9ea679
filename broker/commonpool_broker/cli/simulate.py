"""`commonpool simulate`"""

import argparse
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from commonpool._base.arrays import Array
from commonpool._inputs.errors import InputError
from commonpool._inputs.text import printable, quote, suggest
from commonpool._inputs.units import format_in
from commonpool_broker.cli.flags import add_json, add_plot, whole_number
from commonpool_broker.cli.progress import progress_bar
from commonpool_broker.cli.tables import table
from commonpool_broker.simulation import paper
from commonpool_broker.simulation.optimum import optimum, total_cost, wants
from commonpool_broker.simulation.run import Run, simulate
from commonpool_broker.simulation.run_plot import Plot
from commonpool_broker.simulation.scenario import Scenario
from commonpool_broker.simulation.scenario_file import ROUNDS, load_scenario

_BUILT_IN = {"paper-divisible": paper.divisible, "paper-binary": lambda seed: paper.binary()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declares the flags."""
    add = parser.add_argument
    add("scenario", metavar="SCENARIO", help=f"{', '.join(_BUILT_IN)}, or a YAML file")
    add("--seed", type=whole_number(2**32, least=0), default=0, metavar="N", help="default: 0")
    add("--rounds", type=whole_number(ROUNDS), metavar="N", help="default: the scenario's own")
    add_plot(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> int:
    """Shows how near the agents' averages came to the optimum."""
    scenario = _scenario(options.scenario, options.seed)
    scenario = replace(scenario, rounds=options.rounds or scenario.rounds)
    with progress_bar() as progress:
        progress("finding the optimum", 0.0)
        best = optimum(scenario)
        plot = Plot(scenario, best) if options.plot else None

        def watch(rounds: int, average: Array) -> None:
            progress("simulating", rounds / scenario.rounds)
            if plot:
                plot.watch(rounds, average)

        outcome = simulate(scenario, options.seed, watch)
    summary = {"scenario": options.scenario, "seed": options.seed}
    summary |= _summarise(scenario, outcome, best)
    print(json.dumps(summary, indent=2) if options.json else _text(summary))
    if plot:
        name = printable(Path(options.scenario).name)
        title = f"{name}: {_terms(summary)}, error {summary['error']:.2%}"
        plot.draw(options.plot, title, outcome)
    return 0


def _scenario(name: str, seed: int) -> Scenario:
    if name in _BUILT_IN:
        return _BUILT_IN[name](seed)
    if name.replace("-", "_").isidentifier() and not os.path.exists(name):
        raise InputError(
            f"{quote(name)} is neither a file nor a built-in scenario; {suggest(name, _BUILT_IN)}"
        )
    return load_scenario(Path(name), seed)


def _summarise(scenario: Scenario, outcome: Run, best: Array) -> dict[str, Any]:
    pool, average = scenario.pool, outcome.average
    least_cost, wanted = total_cost(scenario, best), wants(scenario).sum(axis=1)

    def by_name(allocation: Array) -> dict[str, float]:
        sums = allocation.sum(axis=1)
        # Where the true optimum is zero, the solver leaves a tiny remainder. Show it as zero.
        sums[sums < 1e-8 * best.sum(axis=1)] = 0
        return dict(zip(pool.names, sums.tolist(), strict=True))

    def resource(place: int, capacity: float) -> dict[str, float]:
        usable = min(capacity, wanted[place])
        return {
            "capacity": capacity,
            "rate": pool.resources[place].rate,
            "unit": pool.resources[place].unit,
            "use": average[place].sum() / usable if usable else 1.0,
            "peak": outcome.peak[place] / (capacity or np.inf),
            "late_peak": outcome.late_peak[place] / (capacity or np.inf),
            "rounds_over": int(outcome.rounds_over[place]),
        }

    return {
        "policy": pool.policy,
        "enforce": pool.enforce,
        "agents": average.shape[1],
        "rounds": scenario.rounds,
        "rested_at": outcome.rested_at,
        "error": scenario.error(average, best),
        "cost_ratio": total_cost(scenario, average) / least_cost if least_cost else 1.0,
        "resources": {r.name: resource(n, r.capacity) for n, r in enumerate(pool.resources)},
        "members": {
            cohort.name: {
                "tenant": cohort.tenant,
                "agents": cohort.agents,
                "average": by_name(average[:, columns]),
                "optimum": by_name(best[:, columns]),
            }
            for cohort, columns in zip(scenario.cohorts, scenario.columns(), strict=True)
            if cohort.name
        },
    }


def _terms(summary: dict[str, Any]) -> str:
    counts = [
        f"{summary[noun]:,} {noun if summary[noun] > 1 else noun[:-1]}"
        for noun in ("agents", "rounds")
    ]
    return ", ".join([summary["policy"], summary["enforce"], *counts])


def _text(summary: dict[str, Any]) -> str:
    resources, rounds = summary["resources"], summary["rounds"]
    rest = "" if summary["rested_at"] is None else f", at rest from round {summary['rested_at']:,}"
    rows = [
        [
            name,
            format_in(r["capacity"], r["unit"]),
            *(f"{r[key]:.1%}" for key in ("use", "peak", "late_peak")),
            f"{r['rounds_over'] / rounds:.1%}",
        ]
        for name, r in resources.items()
    ]
    parts = [
        f"{printable(summary['scenario'])}: {_terms(summary)}, seed {summary['seed']}{rest}\n"
        f"error {summary['error']:.2%} against the optimum, cost ratio {summary['cost_ratio']:.3f}",
        table(["RESOURCE", "CAPACITY", "USE", "PEAK", "LATE PEAK", "ROUNDS OVER"], rows),
    ]
    if rows := [
        [
            *(name, member["tenant"], f"{member['agents']:,}", key),
            *(format_in(member[k][key], r["unit"], 4) for k in ("average", "optimum")),
        ]
        for name, member in summary["members"].items()
        for key, r in resources.items()
    ]:
        parts.append(table(["MEMBER", "TENANT", "AGENTS", "RESOURCE", "AVERAGE", "OPTIMUM"], rows))
    return "\n\n".join(parts)
