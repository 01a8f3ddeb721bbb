"""``mixedac evaluate``, ``compare`` and ``improve``."""

from collections.abc import Sequence
from typing import Any

from mixedac_pl.cli import output, run_options, target_options

_EVALUATE = """\
Estimate what a policy is worth from a log of another policy's decisions, and
say whether it is better than the policy that made the log.

The log has a row for each decision, with the columns episode, step, state_*,
action, reward and, if known, terminal, behavior_prob and target_prob."""

_EVALUATE_EXAMPLES = """\
  mixedac evaluate log.csv --gamma 0.9
  mixedac evaluate log.csv --gamma 0.9 --target always:call --out run
  mixedac evaluate log.csv --horizon 12 --target call --by region --reward revenue,cost
  mixedac evaluate log.parquet --gamma 0.99 --target policy.py:net --query states.csv --json
  mixedac evaluate trial.xlsx --gamma 0.9 --episode user --reward score --target 0=0.2,1=0.8"""

_COMPARE = """\
Rank several policies, and the policy that made the log, on that one log. The
ranking says where the data cannot separate them."""

_COMPARE_EXAMPLES = """\
  mixedac compare log.csv --gamma 0.9 --target always:call --target always:wait
  mixedac compare log.csv --gamma 0.9 --target old=column:p_old --target new=policy.py:net --out run"""

_IMPROVE = """\
Learn a policy from some of a log's episodes, value it on the others, and say
whether it is better than the policy that made the log."""

_IMPROVE_EXAMPLES = """\
  mixedac improve log.csv --gamma 0.9 --out run
  mixedac improve trial.csv --gamma 0 --depth 3 --baseline "no mail"
  mixedac predict run states.csv
  mixedac evaluate later.csv --gamma 0.9 --target run"""


def run_evaluate(argv: Sequence[str]) -> None:
    parser = run_options.make_parser("evaluate", _EVALUATE, _EVALUATE_EXAMPLES)
    target_options.add_arguments(parser)
    arguments = run_options.parse(parser, argv)

    from mixedac_pl.evaluation import evaluate

    def compute(log: str, **options: Any) -> Any:
        return evaluate(log, target=target_options.from_arguments(arguments), **options)

    output.execute(arguments, ["evaluate", *argv], compute)


def run_compare(argv: Sequence[str]) -> None:
    parser = run_options.make_parser("compare", _COMPARE, _COMPARE_EXAMPLES)
    target_options.add_arguments(parser, several=True)
    ranking = "value (default), or cvar for the mean of the worst tenth of returns; cvar:0.05 takes another share"
    parser.add_argument("--rank-by", default="value", metavar="MEASURE", help=ranking)
    arguments = run_options.parse(parser, argv)
    if not arguments.target:
        parser.error("name each policy with --target")

    from mixedac_pl.evaluation import compare

    def compute(log: str, **options: Any) -> Any:
        return compare(log, target_options.from_arguments(arguments), rank_by=arguments.rank_by, **options)

    output.execute(arguments, ["compare", *argv], compute)


def run_improve(argv: Sequence[str]) -> None:
    parser = run_options.make_parser("improve", _IMPROVE, _IMPROVE_EXAMPLES)
    group = parser.add_argument_group("learning")
    group.add_argument("--depth", type=int, metavar="N", help="propose if-then lines with at most N tests each")
    learner = "your own function from a DataFrame of episodes to a target; naming it runs its code"
    group.add_argument("--learner", metavar="FILE.py:NAME", help=learner)
    holdout = "the share of the episodes that is kept for valuing (default: 0.3; single decisions are cross-fitted)"
    group.add_argument("--holdout", type=float, metavar="SHARE", help=holdout)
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
