"""The results page: the studies' summary tables beside the paper's figures."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from benchmarks.paper_page.claims import claims, verdict_table
from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file
from mixedac_pl.studies.config import read_yaml
from mixedac_pl.studies.outputs import markdown, number, write_text
from mixedac_pl.studies.store import Store
from mixedac_pl.studies.summaries import across, with_interval, with_stderr

STUDIES = ("pilot", "pointwise", "alpha", "critic", "selection", "scalar", "dice_updates", "ratios", "scaling")
_MARK = "<!-- Written by benchmarks/paper_page. Edit its results.md. -->"
# The default estimator has a page of its own. Its rows in a stored study may be those of any earlier release.
_LEFT_OUT = ["auto", "auto_logged"]


def write_results(out: str | os.PathLike[str], page: str | os.PathLike[str]) -> None:
    """Write the page from the studies under ``out``, and copy the files that it rests on to a folder of its name."""
    out, page = Path(out), Path(page)
    published = read_yaml(Path(__file__).with_name("published.yaml"))
    replica, harder = _Source(out, published, replica=True), _Source(out, published, replica=False)
    if not any(source.has(study, "budget.csv") for source in (replica, harder) for study in STUDIES):
        raise InputError(f"{out} holds none of the paper's studies. Run some with --out {out} first.")
    if page.suffix != ".md" or (page.exists() and not (page.is_file() and _MARK.encode() in page.read_bytes())):
        raise InputError(f"{page} is not a results page. Give a new path that ends in .md.")
    templates = Environment(
        loader=FileSystemLoader(Path(__file__).parent), undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    text = templates.get_template("results.md").render(
        replica=replica,
        harder=harder,
        folder=page.stem,
        with_interval=with_interval,
        among=lambda line: f"{number(line['mean'])} ({line['repetitions']} logs, best of {line['candidates']})",
        mean=lambda line: f"{number(line['mean'])} ({line['repetitions']})",
    )
    for path in replica.used | harder.used:
        with atomic_file(page.with_suffix("") / path.relative_to(out), overwrite=True) as scratch:
            scratch.write_bytes(path.read_bytes())
    write_text(f"# Results of the paper's studies\n\n{_MARK}\n\n{text.rstrip()}\n", page)


@dataclass
class _Source:
    """What the template may ask of one set-up. Any study may be missing."""

    out: Path
    published: dict[str, Any]
    replica: bool
    used: set[Path] = field(default_factory=set)

    @property
    def problems(self) -> dict[str, str]:
        """The set-up's problems, and the heading of each."""
        named = self.published["problems"]
        return {name: named[name] for name in named if not (self.replica and name in ("env1", "env2"))}

    def folder(self, study: str) -> str:
        """Where a study of this set-up is kept."""
        return f"{study}-replica" if self.replica else study

    def verdicts(self) -> str:
        """The table of claims."""
        return verdict_table(claims(self.table), self.problems)

    def has(self, study: str, name: str) -> bool:
        """Whether a file exists. One that does is kept with the page."""
        path = self.out / self.folder(study) / name
        if path.is_file():
            self.used.add(path)
        return path.is_file()

    def table(self, study: str, name: str, **where: Any) -> pd.DataFrame:
        """The lines of a table that have these values, or one of them where a list is given."""
        if not self.has(study, f"{name}.csv"):
            return pd.DataFrame()
        table = pd.read_csv(self.out / self.folder(study) / f"{name}.csv")
        table = table[~table.filter(["method", "against"]).isin(_LEFT_OUT).any(axis=1)]
        for column, wanted in where.items():
            table = table[table[column].isin(wanted if isinstance(wanted, list) else [wanted])]
        return table

    def beside(self, table: pd.DataFrame, down: str, paper: str = "", cell: Callable[[Any], str] = with_stderr) -> str:
        """A table with one column a problem, and under each line the paper's, where it has one."""
        published = self.published.get(paper, {})
        found = list(table[down].unique()) if len(table) else []
        lines: list[dict[str, Any]] = []
        for key in [key for key in published if key in found] + [key for key in found if key not in published]:
            own = table[(table[down] == key) & table["problem"].isin(list(self.problems))].to_dict("records")
            lines.append({down: str(key), **{self.problems[line["problem"]]: cell(line) for line in own}})
            if key in published:
                theirs = {title: self._published(paper, key, problem) for problem, title in self.problems.items()}
                lines.append({down: "paper", **theirs})
        if not lines:
            return "Not run."
        shown = pd.DataFrame(lines, columns=[down, *self.problems.values()]).dropna(axis=1, how="all")
        return markdown(shown).replace("\n| paper |", "\n| *paper* |")

    def bias_variance(self) -> pd.DataFrame:
        """Squared bias and variance at the two ends of the sweep, one line each."""
        table = self.table("alpha", "bias_variance", method="mixed_ac", alpha=[0.0, 1.0])
        if table.empty:
            return table
        long = table.melt(["problem", "alpha", "repetitions"], ["squared_bias", "variance"], value_name="mean")
        return long.assign(part=long["variable"] + " at " + long["alpha"].astype(str))

    def setting(self, study: str, method: str, name: str) -> str:
        """The values that an argument had in the stored rows."""
        ran = len(self.table(study, "budget", method=method)) and self.has(study, "study.json")
        settings = Store(self.out / self.folder(study)).settings if ran else {}
        values = {own[name] for part, own in settings.items() if part.startswith(f"method {method} on ")}
        return " or ".join(f"{value:,}" for value in sorted(values)) or "not run"

    def against_paper(self, *problems: str) -> str:
        """Our errors as multiples of the paper's, on these problems or on all."""
        lines = [
            (
                study,
                line.method,
                self.problems[line.problem],
                line.mean / self._published(study, line.method, line.problem),
            )
            for study, name in (("pointwise", "mse"), ("scalar", "error"))
            for line in self.table(study, name, method=list(self.published[study])).itertuples()
            if line.problem in (problems or self.problems)
        ]
        factors = pd.DataFrame(lines, columns=["study", "method", "problem", "factor"])
        view = across(factors, ["study", "method"], cell=lambda line: number(line["factor"]))
        return markdown(view) if lines else "Not run."

    def failed(self) -> int:
        """How many repetitions failed, and so are missing from the tables."""
        return sum(line.failed for study in STUDIES for line in self.table(study, "budget").itertuples())

    def _published(self, table: str, line: Any, problem: str) -> Any:
        return self.published[table][line][list(self.published["problems"]).index(problem)]
