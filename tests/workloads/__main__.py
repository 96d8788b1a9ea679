"""Runs seeded workloads beside the reference, and prints the worst seeds.

python -m tests.workloads --count 2000 --processes 2
"""

import argparse
import ast
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.workloads.generator import generate
from tests.workloads.judge import USUAL, judge


def _score(fixed, seed):
    return judge(generate(seed, **fixed))


def _setting(text):
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.workloads", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument(
        "--worst", type=int, default=5, help="how many seeds to print for a property"
    )
    parser.add_argument("fixed", nargs="*", type=_setting, metavar="CHOICE=VALUE")
    given = parser.parse_args(arguments)
    seeds = range(given.first, given.first + given.count)
    with ProcessPoolExecutor(given.processes) as processes:
        scores = list(processes.map(partial(_score, dict(given.fixed)), seeds))
    for name in ("admitted", "modest", "beside_refusals", "favoured", "reasons"):
        judged = sorted(
            (getattr(s, name), s.seed, s) for s in scores if getattr(s, name) is not None
        )
        usual = sum(value >= USUAL for value, _, _ in judged)
        print(f"{name}: {usual} of {len(judged)} workloads get {USUAL:.0%}")
        for value, seed, score in judged[: given.worst]:
            choices = " ".join(f"{k}={v}" for k, v in score.choices.items() if v)
            print(f"  {value:.1%} seed {seed}: {choices}")
    counted = ("refusals", "true_reasons", "retries", "true_retries", "shadows", "true_shadows")
    refusals, true_reasons, retries, true_retries, shadows, true_shadows = (
        sum(getattr(score, name) for score in scores) for name in counted
    )
    print(
        f"truth: {true_reasons:,} of {refusals:,} reasons, {true_retries:,} of {retries:,} "
        f"retries, {true_shadows:,} of {shadows:,} shadows"
    )
    print(f"{sum(bool(score.choices['customers']) for score in scores)} workloads have customers")
    failed = [score.seed for score in scores if score.faults]
    print(f"{len(failed)} of {len(scores)} workloads fail", *failed[:50])
    is_idle = sum(score.admitted >= USUAL for score in scores) < 0.9 * len(scores)
    return bool(failed) or is_idle or true_reasons < USUAL * refusals


if __name__ == "__main__":
    sys.exit(main())
