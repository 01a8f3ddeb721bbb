"""``mixedac improve``."""

from collections.abc import Sequence
from typing import Any

from mixedac_pl.cli import output, run_options

_DESCRIPTION = """\
Learn a policy from some of a log's episodes, value it on the others, and say
whether it is better than the policy that made the log."""

_EXAMPLES = """\
  mixedac improve log.csv --gamma 0.9 --out run
  mixedac improve trial.csv --gamma 0 --depth 3 --baseline "no mail"
  mixedac predict run states.csv
  mixedac evaluate later.csv --gamma 0.9 --target run"""


def main(argv: Sequence[str]) -> None:
    """Propose a policy."""
    parser = run_options.make_parser("improve", _DESCRIPTION, _EXAMPLES)
    group = parser.add_argument_group("learning")
    group.add_argument("--depth", type=int, metavar="N", help="propose if-then lines with at most N tests each")
    learner = "your own function from a DataFrame of episodes to a target; naming it runs its code"
    group.add_argument("--learner", metavar="FILE.py:NAME", help=learner)
    holdout = "the share of the episodes that is kept for valuing (default: 0.3)"
    group.add_argument("--holdout", type=float, default=0.3, metavar="SHARE", help=holdout)
    arguments = run_options.parse(parser, argv)
    if arguments.learner is not None and ":" not in arguments.learner:
        parser.error("write --learner as FILE.py:NAME or package.module:NAME")
    if {arguments.devices, arguments.num_nodes} - {None, 1}:
        parser.error("improve runs in one process, so use one device")

    from mixedac_pl.improvement.api import improve
    from mixedac_pl.policies.specs import find

    def compute(log: str, **options: Any) -> Any:
        learner = arguments.learner and find(arguments.learner, "learner")
        return improve(log, depth=arguments.depth, learner=learner, holdout=arguments.holdout, **options)

    output.execute(arguments, ["improve", *argv], compute)
