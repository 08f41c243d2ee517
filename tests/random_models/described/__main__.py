"""Check many described models: print each miss, refusal and warning, and then a summary."""

import argparse
import pickle
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from random_models.described.check import BUILDING, IMPORTS, TIME_LIMIT, check_case
from random_models.described.questions import draw_case


def load_case(seed, cache):
    if cache is None:
        return draw_case(seed)
    path = cache / f"{seed}.pickle"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_bytes(pickle.dumps(draw_case(seed)))
        partial.replace(path)
    return pickle.loads(path.read_bytes())


def summarize(results):
    """Print the counts for a list of cases and their outcomes."""
    built = Counter(o.verdict for _, o in results if o.question == BUILDING)
    asked = [(case, o) for case, o in results if o.question != BUILDING]
    counts = Counter(o.verdict for _, o in asked)
    run = [(case, o) for case, o in asked if o.verdict != "skipped"]
    in_part = sum(bool(case.references[o.question].reason) for case, o in run)
    print(f"\npools: {built.total()}, of which {built['refused']} refused and {built['warned']} warned")
    print(f"questions asked: {len(run)}, of which {in_part} have a reference for the pool's figure only")
    print(f"skipped: {counts['skipped']}")
    for reason, count in Counter(o.detail for _, o in asked if o.verdict == "skipped").most_common():
        print(f"  {reason}: {count}")
    print(f"silent misses: {counts['miss']}\nrefusals: {counts['refused']}")
    for name, fixed_sums in [("claims and events", False), ("pools with fixed sums", True)]:
        answers = [o for case, o in run if case.fixed_sums == fixed_sums and o.verdict != "refused"]
        warned = [o.within for o in answers if o.verdict == "warned"]
        fraction = f"{len(warned)} of {len(answers)} answers ({len(warned) / max(len(answers), 1):.1%})"
        print(f"warnings for {name}: {fraction}, of which {sum(warned)} were within the contract")
    if run:
        median = np.median([o.seconds for _, o in run])
        case, slowest = max(run, key=lambda item: item[1].seconds)
        largest = f"{slowest.seconds:.2f} s (seed {case.seed}, {slowest.question})"
        print(f"time of a call: median {median:.3f} s, largest {largest}")


def main():
    parser = argparse.ArgumentParser(prog="python -m random_models.described", description=__doc__)
    parser.add_argument("--models", type=int, default=40, help="how many seeds to check")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, nargs="+", help="only these, with their pools and every answer")
    parser.add_argument(
        "--cache", type=Path, help="a folder of references; empty it if the generator changes"
    )
    parser.add_argument("--time-limit", type=int, default=TIME_LIMIT, help="seconds for each call")
    options = parser.parse_args()
    results = []
    for seed in options.seeds or range(options.first_seed, options.first_seed + options.models):
        case = load_case(seed, options.cache)
        if options.seeds:
            print(f"\n{IMPORTS}\npool = {case.source}", flush=True)
        for outcome in check_case(case, options.time_limit):
            results.append((case, outcome))
            if outcome.fault or outcome.verdict == "warned" or (options.seeds and outcome.detail):
                print(f"seed {seed} ({case.kind}) {outcome}", flush=True)
    summarize(results)
    return int(any(outcome.fault for _, outcome in results))


if __name__ == "__main__":
    sys.exit(main())
