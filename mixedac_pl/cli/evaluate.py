"""``mixedac evaluate``."""

from collections.abc import Sequence
from typing import Any

from mixedac_pl.cli import output, run_options, target_options

_DESCRIPTION = """\
Estimate what a policy is worth from a log of another policy's decisions, and
say whether it is better than the policy that made the log.

The log has a row for each decision, with the columns episode, step, state_*,
action, reward and, if known, terminal, behavior_prob and target_prob."""

_EXAMPLES = """\
  mixedac evaluate log.csv --gamma 0.9
  mixedac evaluate log.csv --gamma 0.9 --target always:call --out run
  mixedac evaluate log.csv --horizon 12 --target call --by region --reward revenue,cost
  mixedac evaluate log.parquet --gamma 0.99 --target policy.py:net --query states.csv --json
  mixedac evaluate trial.xlsx --gamma 0.9 --episode user --reward score --target 0=0.2,1=0.8"""


def main(argv: Sequence[str]) -> None:
    """Evaluate one policy."""
    parser = run_options.make_parser("evaluate", _DESCRIPTION, _EXAMPLES)
    target_options.add_arguments(parser)
    arguments = run_options.parse(parser, argv)

    from mixedac_pl.evaluation import evaluate

    def compute(log: str, **options: Any) -> Any:
        return evaluate(log, target=target_options.from_arguments(arguments), **options)

    output.execute(arguments, ["evaluate", *argv], compute)
