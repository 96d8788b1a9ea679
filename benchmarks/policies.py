"""How the policies do on the simulated clock: `python -m benchmarks.policies [SECTION ...]`.

Pools are hard and self-tuned, but for the paper's own. Only the times depend on the machine.
"""

import argparse
import subprocess
import sys
import time
from itertools import product

import numpy as np

from benchmarks import experiments as ex
from benchmarks.rigs import Direct, Wired
from commonpool._model.spec import TenantSpec
from commonpool_broker.cli.tables import table
from commonpool_broker.simulation import paper
from commonpool_broker.simulation.optimum import optimum

AGENTS = (3, 60, 3000)
CAPACITIES = (1e-3, 15, 1e9)
SLOTS = {3: (1, 2, 10**9), 60: (1, 6, 30, 59), 3000: (1, 100, 1500, 10**9)}
POLICIES = ("level", "aimd", "binary")
SEEDS = range(5)
MEMBERS = 3


def show(title, header, rows):
    print(f"\n{title}\n{table(header, [list(map(str, row)) for row in rows])}", flush=True)


def percent(*values):
    return [f"{value:.2%}" for value in values]


def divisible(policy, capacity, kind, agents, seed=0, **settings):
    """Two resources, in the paper's proportion."""
    spec = ex.pool(policy, capacity, capacity * 4 / 3, **settings)
    return ex.scenario(spec, kind, agents, MEMBERS, seed)


def the_paper():
    rows = []
    for name, make in (("divisible", paper.divisible), ("binary", lambda seed: paper.binary())):
        runs = [ex.converge(Direct(make(seed), seed), make(seed).rounds) for seed in SEEDS]
        began = time.perf_counter()
        words = [sys.executable, "-m", "commonpool_broker", "simulate", f"paper-{name}"]
        subprocess.run(words, check=True, capture_output=True)
        errors = " ".join(percent(*(run.error for run in runs)))
        rows.append([f"paper-{name}", errors, f"{time.perf_counter() - began:.1f} s"])
    title = "The paper as written (targets: error 3.5% and 1%, the whole command in 5 s)"
    show(title, ["SCENARIO", "ERROR BY SEED", "COMMAND"], rows)


def level():
    rows = []
    for agents, capacity in product(AGENTS, CAPACITIES):
        start = divisible("level", capacity, "separable", agents)
        summed = divisible("level", capacity, "sum-only", agents)
        churn = ex.churn(start)
        rounds = [ex.settle(Direct(start)), ex.settle(Direct(summed)), ex.newcomer(start)]
        rows.append([agents, f"{capacity:g}", *rounds, *percent(churn.use, churn.error)])
    show(
        "level: rounds to settle (target 20) and for a newcomer's 90% (3), and 30% of wants "
        "changing every 20 rounds (use 98%, error 2%)",
        ["AGENTS", "CAPACITY", "SEPARABLE", "SUM-ONLY", "NEWCOMER", "USE", "ERROR"],
        rows,
    )


def aimd():
    rows = []
    for agents, capacity in product(AGENTS, CAPACITIES):
        row = [agents, f"{capacity:g}"]
        for backoff in ("random", "expected"):
            starts = [
                divisible("aimd", capacity, "separable", agents, s, backoff=backoff) for s in SEEDS
            ]
            runs = [ex.converge(Direct(start, seed), 3000) for seed, start in enumerate(starts)]
            row += percent(*np.median(runs, axis=0)[:2])
        rows.append(row)
    show(
        "aimd at 3,000 rounds, median of 5 seeds (targets: use 97%, error 7%, or 2% if expected)",
        ["AGENTS", "CAPACITY", "USE", "ERROR", "EXPECTED: USE", "ERROR"],
        rows,
    )
    show(
        "aimd: rounds until the last of 10 members has 90% of the pool (target 15)",
        ["CAPACITY", "AFTER 100 ROUNDS", "AFTER 1,000"],
        [[f"{c:g}", *(ex.exodus(ex.pool("aimd", c), n) for n in (100, 1000))] for c in CAPACITIES],
    )


def binary():
    rows = []
    for agents, slots in [(count, each) for count in AGENTS for each in SLOTS[count]]:
        flat = ("power 1.5", "nearly linear") if (agents, slots) == (60, 30) else ()
        for kind in ("equal", "separable", "sum-only", *flat):
            start = ex.scenario(ex.pool("binary", slots, slots), kind, agents, MEMBERS)
            run = ex.converge(Direct(start), 1000)
            floor = ex.rounding_floor(start, 1000)
            rows.append([agents, f"{slots:g}", kind, *percent(run.use, run.error, floor)])
    show(
        "binary at 1,000 rounds (targets: use 99.5%, error 1.5%). No schedule of whole rounds "
        "has an error below the floor",
        ["AGENTS", "SLOTS", "COSTS", "USE", "ERROR", "FLOOR"],
        rows,
    )


def faults():
    rows = []
    for policy, agents in product(POLICIES, AGENTS):
        capacities = (agents // 2, agents // 3) if policy == "binary" else (15, 20)
        start = ex.scenario(ex.pool(policy, *capacities), "separable", agents, min(agents, 6))
        best = optimum(start)
        rounds = {"level": 200, "aimd": 3000, "binary": 1000}[policy]
        row = [policy, agents, rounds]
        for fault in ("late", "lost"):
            rig = Wired(start, **{fault: 0.2})
            average = rig.average(rounds)
            assert rig.peak <= 1
            use = average.sum(axis=1, keepdims=True) / best.sum(axis=1, keepdims=True)
            errors = [start.error(each, best) for each in (average, average / use)]
            row += percent(average.sum() / best.sum(), *errors)
        rows.append(row)
    show(
        "20% of reports up to three rounds late, or lost, through the whole protocol. A cut is "
        "unused until it is acknowledged, so SPLIT is the error of what was used",
        [
            "POLICY",
            "AGENTS",
            "ROUNDS",
            "LATE: USE",
            "ERROR",
            "SPLIT",
            "LOST: USE",
            "ERROR",
            "SPLIT",
        ],
        rows,
    )


def tenants():
    rows = []
    for policy in POLICIES:
        for capacity in (4, 20) if policy == "binary" else CAPACITIES:
            cases = [{}, {"uneven": True}, {"tenants": {"one": TenantSpec(3)}}]
            starts = [ex.rivals(policy, capacity, **case) for case in cases]
            parts = [ex.first_members_part(Direct(start), 300) for start in starts]
            rows.append([policy, f"{capacity:g}", *percent(*parts)])
    show(
        "The part that a tenant of 1 process holds beside one of 20 (targets: 50%, 50%, 75%)",
        ["POLICY", "CAPACITY", "EQUAL", "UNEVEN WANTS", "WEIGHTS 3:1"],
        rows,
    )
    rows = []
    for policy in POLICIES:
        lent, rounds = ex.lend_and_reclaim(policy)
        returned = ex.comeback(ex.pool(policy, 4))
        rows.append([policy, *percent(lent), rounds, *percent(returned)])
    show(
        "A min is lent and taken back, and half the agents return after 1,000 idle rounds",
        ["POLICY", "BORROWER HOLDS", "ROUNDS TO TAKE BACK", "THEIR PART IN THE NEXT 100"],
        rows,
    )


def choosing():
    """The table in docs/guides/policies.md."""
    rows = []
    for name, spec in (
        ("level", ex.pool("level", 15, 20)),
        ("aimd", ex.pool("aimd", 15, 20)),
        ("aimd, expected", ex.pool("aimd", 15, 20, backoff="expected")),
        ("binary", ex.pool("binary", 15, 20)),
    ):
        start = ex.scenario(spec, "separable", 60, 6)
        errors = [ex.converge(Direct(start), rounds).error for rounds in (100, 3000)]
        churn = ex.churn(start)
        late = "-" if name == "binary" else ex.newcomer(start, 1000)
        talk = f"{ex.chatter(start):.2f}"
        rows.append([name, *percent(*errors, churn.use, churn.error), late, talk])
    show(
        "60 agents in 6 members on capacities of 15 and 20",
        ["POLICY", "ERROR AT 100", "AT 3,000", "CHURN: USE", "ERROR", "NEWCOMER", "MESSAGES"],
        rows,
    )


def speed():
    rows = []
    for policy in POLICIES:
        start = ex.scenario(ex.pool(policy, 25_000, 33_000), "separable", 100_000)
        rounds, seconds = 0, 0.0
        while rounds < 200:
            pool, began = Direct(start).pool, time.process_time()
            # Only rounds in which the agents had to answer are counted.
            while rounds < 200 and pool.step():
                rounds += 1
            seconds += time.process_time() - began
        rows.append([policy, f"{rounds * 200_000 / seconds / 1e6:.1f} million"])
    title = "Agent-resource steps a CPU-second at 100,000 agents (target 10 million)"
    show(title, ["POLICY", "STEPS"], rows)


SECTIONS = {"paper": the_paper} | {
    section.__name__: section for section in (level, aimd, binary, faults, tenants, choosing, speed)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if not set(chosen) <= set(SECTIONS):
        parser.error(f"the sections are {', '.join(SECTIONS)}")
    for section in chosen:
        SECTIONS[section]()
