"""Set a run's estimates beside the simulator's true values: python benchmarks/true_values.py RECORDING RUN

RECORDING is the folder of ``mixedac record``, and RUN that of ``mixedac evaluate`` on its log, at the problem's gamma.
"""

import json
import sys
from pathlib import Path
from pkgutil import resolve_name

import mixedac_pl


def main(recording: str, run: str) -> None:
    stored = json.loads(Path(recording, "problem.json").read_text(encoding="utf-8"))["problem"]
    problem, result = resolve_name(stored["class_path"])(**stored["init_args"]), mixedac_pl.load(run)
    target, logger = problem.start_value().value, problem.behavior_value().value
    print("Beside the true values, which the estimator has not seen:\n")
    print(f"  {'':10} {'true':>6} {'estimate':>9} {f'{result.settings.level:.0%} interval':>15}")
    for name, true in {"target": target, "logger": logger, "difference": target - logger}.items():
        found = getattr(result, name)
        low, high = found.interval
        holds = "holds it" if low <= true <= high else "misses it"
        print(f"  {name:10} {true:6.1f} {found.value:9.1f} {f'{low:.1f} to {high:.1f}':>15}   {holds}")


if __name__ == "__main__":
    main(*sys.argv[1:])
