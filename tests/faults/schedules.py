"""Runs seeded fault schedules: python -m tests.faults.schedules --count N --processes P

A schedule is five random steps with random waits between them, and with two hostile members at work
among the honest ones. Each seed sets up one pool and runs twenty schedules on it back to back, so
that most begin amid what the last one left. Then the faults stop and the pool must recover.

Most steps are faults that may cost a member its lease. One seed in four takes none of those, so
a lease lost there can only be the work of a hostile member.
"""

import argparse
import random
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor

from tests.faults.trial import HARMLESS, SETUP, STEPS, WAITS, Trial

SCHEDULES_PER_SEED = 20
_FAULTS_PER_SCHEDULE = 5
# What the hostile members do after each of those.
_ATTACKS = (["attack"], ["claim_extremes"], ["attack"], ["attack"], [])


def run(seed, *, faults=None, recover=True, hostile=True, log=lambda *line: None):
    """Raises an AssertionError if the promise is broken or the pool does not recover.

    `faults` names the kinds to draw from, which the seed chooses otherwise.
    """
    rng = random.Random(seed)

    def draw(choices):
        return {name: rng.choice(values) for name, values in choices.items()}

    setup = draw(SETUP) | ({} if hostile else {"hostile": None})
    log(setup)
    trial = Trial(**setup)
    # A few kinds of fault at a time meet each other far more often than all kinds at once.
    kinds = faults or ["join", "want", "hop", *rng.sample(list(STEPS), rng.choice((3, 5, 8)))]
    if faults is None and seed % 4 == 2:
        kinds = HARMLESS
    for number in range(SCHEDULES_PER_SEED * _FAULTS_PER_SCHEDULE):
        for name in [rng.choice(kinds), *(_ATTACKS[number % 5] if hostile else ())]:
            arguments = draw(STEPS[name])
            log(f"{trial.world.now:8.3f}", name, arguments)
            trial.take(name, **arguments)
        trial.wait(rng.choice(WAITS))
    if recover:
        trial.recover()
    return trial


def _attempt(seed):
    started, failure, watched = time.process_time(), None, 0.0
    try:
        with warnings.catch_warnings(action="error"):
            watched = run(seed).seconds_without_excuse
    except Exception as error:
        failure = traceback.format_exception_only(error)[-1].strip()
    return failure, time.process_time() - started, watched


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.faults.schedules", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="how many schedules to run")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one seed, step by step")
    options = parser.parse_args(arguments)
    if options.replay is not None:
        run(options.replay, log=print)
        return 0
    seeds = range(options.first, options.first - (-options.count // SCHEDULES_PER_SEED))
    failures, seconds, calm = 0, 0.0, 0.0
    with ProcessPoolExecutor(options.processes) as workers:
        results = (workers.map if options.processes > 1 else map)(_attempt, seeds)
        for seed, (failure, spent, watched) in zip(seeds, results, strict=True):
            seconds, calm = seconds + spent, calm + watched
            if failure:
                failures += 1
                print(f"{failure}\n  reproduce: {parser.prog} --replay {seed}", flush=True)
    print(
        f"{len(seeds) * SCHEDULES_PER_SEED:,} schedules from {len(seeds):,} seeds, "
        f"{failures} failed, {seconds:.0f} CPU-seconds; "
        f"no lease was allowed to end in {calm / 3600:.1f} simulated hours of them"
    )
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
