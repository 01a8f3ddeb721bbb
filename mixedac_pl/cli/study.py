"""``mixedac study``: run repeated experiments."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

_EXAMPLES = """\
examples:
  mixedac study --list
  mixedac study pointwise --problems env1 env2 --repetitions 20
  mixedac study pointwise alpha --replica --reduced
  mixedac study pointwise --estimator mine=my_module.MyEstimator
  mixedac study scalar --set methods.best_dice.init_args.updates=5000
  mixedac study alpha --shard 2/4 --out part2
  mixedac study alpha --merge part1 part2 part3 part4

Run the same command again to resume. The exit code is 1 if any repetition failed."""


def main(argv: Sequence[str]) -> None:
    """Parse the arguments, run each named study, and print its report."""
    parser = _parser()
    args = parser.parse_args(argv)
    if not (args.names or args.list):
        parser.error("name a study, or see them all with --list")

    from mixedac_pl.studies.config import load_plan, shipped_studies
    from mixedac_pl.studies.runner import report_study, run_study

    if args.list:
        print("\n".join(f"{name:20}{description}" for name, description in shipped_studies().items()))
        return
    # As with `python -m`, a user's own classes are found in the working folder.
    sys.path.append(str(Path.cwd()))
    shortcuts = {"repetitions": args.repetitions, "first_seed": args.first_seed, "tuning": args.tuning}
    overrides = [f"methods.{name}.class_path={path}" for name, path in args.estimator]
    overrides += [f"{key}={value}" for key, value in shortcuts.items() if value is not None] + args.set
    sections = {"reduced": args.reduced, "smoke": args.smoke, "replica": args.replica}
    plans = [
        load_plan(name, overrides, problems=args.problems, methods=args.methods, **sections) for name in args.names
    ]
    failed = 0
    for plan in plans:
        if args.merge or args.report:
            findings = report_study(plan, args.out, args.merge)
        else:
            findings = run_study(
                plan, args.out, workers=args.workers, shard=args.shard, retry_failed=args.retry_failed, progress=True
            )
        print(findings.report)
        print(f"Wrote {findings.folder}", file=sys.stderr)
        failed += len(findings.failures)
    if failed:
        sys.exit(f"Failed repetitions: {failed}. Run them again with --retry-failed.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mixedac study",
        description="Run repeated experiments on simulated logs, and write their tables and figures.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="a shipped study, or a YAML file")
    parser.add_argument("--list", action="store_true", help="show the shipped studies")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/studies"), metavar="DIR", help="write to DIR/NAME (%(default)s)"
    )
    what = parser.add_argument_group("what to run")
    what.add_argument("--problems", nargs="+", metavar="NAME", help="only these problems")
    what.add_argument("--methods", nargs="+", metavar="NAME", help="only these methods")
    what.add_argument("--repetitions", type=int, metavar="N", help="logs for each problem")
    what.add_argument("--first-seed", type=int, metavar="N", help="the seed of the first log")
    what.add_argument(
        "--tuning", metavar="NAME", help="retuned, replica, replica_reduced, paper, or a pilot's tuning.yaml"
    )
    what.add_argument(
        "--estimator", action="append", default=[], type=_named, metavar="[NAME=]CLASS", help="add your own estimator"
    )
    what.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change any entry of the config")
    what.add_argument("--replica", action="store_true", help="on the paper's inferred robot tasks, in DIR/NAME-replica")
    what.add_argument("--reduced", action="store_true", help="the smaller budget of the published results")
    what.add_argument("--smoke", action="store_true", help="a tiny size that checks the set-up, in DIR/NAME-smoke")
    how = parser.add_argument_group("how to run it")
    how.add_argument("--workers", type=int, metavar="N", help="processes (all cores)")
    how.add_argument("--shard", type=_shard, default=(1, 1), metavar="I/N", help="the I-th of N shares of repetitions")
    how.add_argument("--retry-failed", action="store_true", help="run failed repetitions again")
    how.add_argument("--merge", nargs="+", default=[], metavar="DIR", help="take in other --out folders; run nothing")
    how.add_argument("--report", action="store_true", help="write the tables of stored rows; run nothing")
    return parser


def _named(text: str) -> tuple[str, str]:
    name, _, path = text.rpartition("=")
    return name or path.rpartition(".")[2], path


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text} is not of the form I/N, such as 2/4")
    return int(index), int(count)
