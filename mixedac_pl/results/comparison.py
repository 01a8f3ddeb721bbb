"""The answer of ``compare``."""

from mixedac_pl.findings.standings import Standings
from mixedac_pl.results.result import Result, Shown


class Comparison(Standings, Shown):
    """Several policies, judged from one log. ``Standings`` documents its numbers."""

    results: dict[str, Result]

    def __repr__(self) -> str:
        return f"Comparison({', '.join(f'{place.name!r}: {place.estimate.value:.6g}' for place in self.ranking)})"
