"""``mixedac compare``."""

from collections.abc import Sequence
from typing import Any

from mixedac_pl.cli import output, run_options, target_options

_DESCRIPTION = """\
Rank several policies, and the policy that made the log, on that one log. The
ranking says where the data cannot separate them."""

_EXAMPLES = """\
  mixedac compare log.csv --gamma 0.9 --target always:call --target always:wait
  mixedac compare log.csv --gamma 0.9 --target old=column:p_old --target new=policy.py:net --out run"""


def main(argv: Sequence[str]) -> None:
    """Compare several policies."""
    parser = run_options.make_parser("compare", _DESCRIPTION, _EXAMPLES)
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
