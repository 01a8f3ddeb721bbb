"""How the reader does on generated logs: correct ones, and ones that are saved so as to invite a misreading.

python -m benchmarks.reading_traps --first 50000 --clean 1000 --each 100
"""

import argparse
from collections import Counter
from itertools import islice

from tests.generated.cases import draw_case
from tests.generated.traps import TRAPS, judge_clean, judge_trap, seeds_for


def report(name: str, outcomes: dict[int, str]) -> None:
    """Print how often each outcome came up, and the seeds that need a look."""
    print(name, dict(Counter(outcome.partition(":")[0] for outcome in outcomes.values())), flush=True)
    for seed, outcome in outcomes.items():
        if outcome not in ("right", "refused"):
            print(f"    {seed}: {outcome}")


def main() -> None:
    """Read the correct logs, and then those with each trap. Nothing is fitted."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--clean", type=int, default=1000, help="how many correct logs")
    parser.add_argument("--each", type=int, default=100, help="how many logs for each trap")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.clean)
    report("correct", {seed: judge_clean(draw_case(seed)) for seed in seeds})
    for name in TRAPS:
        trapped = islice(seeds_for(name, options.first), options.each)
        report(name, {seed: judge_trap(draw_case(seed), name) for seed in trapped})


if __name__ == "__main__":
    main()
