"""The default on generated problems with exact answers.

python benchmarks/generated.py runs/generated --first 0 --count 1000
python benchmarks/generated.py runs/generated --summary

A run skips the seeds that the folder holds, and several runs on different seeds may share it. To look into one seed,
``tests.generated.cases.draw_case(seed)`` has its ``log``, ``arguments`` and ``truths``, and ``run()`` makes the call.
"""

import argparse
import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any


def read_records(folder: Path) -> dict[int, dict[str, Any]]:
    """The records by seed, but for a line that a killed run left unfinished."""
    records = {}
    for path in sorted(folder.glob("*.jsonl")):
        for line in path.read_text().splitlines():
            with suppress(json.JSONDecodeError):
                record = json.loads(line)
                records[record["seed"]] = record
    return dict(sorted(records.items()))


def main() -> None:
    """Run the seeds that are missing, and print the summary of the whole folder."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many seeds")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds, in place of a range")
    parser.add_argument("--improve", action="store_true", help="judge the policy that improve learns on each log")
    parser.add_argument("--modules", action="store_true", help="judge MixedAC, on the seeds whose question it answers")
    parser.add_argument("--summary", action="store_true", help="run nothing")
    options = parser.parse_args()
    options.folder /= "improve" if options.improve else "modules" if options.modules else ""

    # Threads are fixed when the libraries load. The checkout comes last, so that PYTHONPATH can name another release.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    from tests.generated.figures import summary
    from tests.generated.judging import judge
    from tests.generated.options import draw_tags, suits_the_modules

    seeds = [] if options.summary else options.seeds or range(options.first, options.first + options.count)
    seeds = [seed for seed in seeds if not options.modules or suits_the_modules(draw_tags(seed))]
    changes = {"method": "paper"} if options.modules else {}
    done = read_records(options.folder)
    if missing := [seed for seed in dict.fromkeys(seeds) if seed not in done]:
        options.folder.mkdir(parents=True, exist_ok=True)
        with (options.folder / f"{missing[0]}-{os.getpid()}.jsonl").open("a") as file:
            for seed in missing:
                print(json.dumps(judge(seed, options.improve, **changes)), file=file, flush=True)
    if not (records := list(read_records(options.folder).values())):
        parser.error(f"{options.folder} holds no records.")
    print(summary(records))


if __name__ == "__main__":
    main()
