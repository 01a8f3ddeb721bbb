"""The results page: the studies' summary tables beside the paper's figures."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file
from mixedac_pl.studies.claims import claims, verdict_table
from mixedac_pl.studies.config import Unit, load_plan, read_yaml
from mixedac_pl.studies.outputs import markdown, number, write_text
from mixedac_pl.studies.store import Store
from mixedac_pl.studies.summaries import across, with_interval, with_stderr

STUDIES = ("pilot", "pointwise", "alpha", "critic", "selection", "scalar", "dice_updates", "ratios", "scaling")
_MARK = "<!-- Written by `mixedac study --page`. Edit mixedac_pl/studies/templates/results.md. -->"
_ON_REPLICA = ("pointwise", "alpha", "critic", "selection", "scalar", "ratios")
# The default estimator has a page of its own. Its rows in a stored study may be those of any earlier release.
_LEFT_OUT = ["auto", "auto_logged"]
_FAR_OFF = 3


def write_results(out: str | os.PathLike[str], page: str | os.PathLike[str]) -> None:
    """Write the page from the studies under ``out``, and copy the files that it rests on to a folder of its name."""
    out, page = Path(out), Path(page)
    published = read_yaml(Path(__file__).with_name("published.yaml"))
    replica, harder = _Source(out, published, replica=True), _Source(out, published, replica=False)
    if not any(source.has(study, "budget.csv") for source in (replica, harder) for study in source.studies):
        raise InputError(f"{out} holds none of the paper's studies. Run some with --out {out} first.")
    if page.suffix != ".md" or (page.exists() and not (page.is_file() and _MARK.encode() in page.read_bytes())):
        raise InputError(f"{page} is not a results page. Give a new path that ends in .md.")
    templates = Environment(
        loader=PackageLoader("mixedac_pl.studies"), undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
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


@cache
def _planned(study: str, replica: bool) -> list[Unit]:
    return [unit for unit in load_plan(study, replica=replica).units if unit.method.name not in _LEFT_OUT]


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

    @property
    def studies(self) -> tuple[str, ...]:
        """Those that the page shows for the set-up."""
        return _ON_REPLICA if self.replica else STUDIES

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

    def along(self, table: pd.DataFrame) -> str:
        """A table with one column for each number of updates."""
        return markdown(across(table.sort_values("updates"), "method", "updates", lambda line: number(line["mean"])))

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

    def against_paper(self) -> str:
        """Our errors as multiples of the paper's."""
        factors = self._factors(list(self.problems))
        view = across(factors, ["study", "method"], "env", lambda line: number(line["ours / paper"]))
        return markdown(view) if len(factors) else "Not run."

    def far_off(self) -> str:
        """The figures on Env I and II that are more than three times from the paper's."""
        factors = self._factors(["env1", "env2"])
        far = factors[~factors["ours / paper"].between(1 / _FAR_OFF, _FAR_OFF)]
        return markdown(far) if len(far) else "None."

    def budget(self) -> str:
        """For each study, the repetitions that were run on each problem, and those that its config asks for."""
        lines = []
        for study in self.studies:
            ran = self.table(study, "budget")
            line = {"study": study, "config": len({unit.seed for unit in _planned(study, self.replica)})}
            for problem, runs in ran.groupby("problem")["run"] if len(ran) else ():
                line[self.problems.get(problem, problem)] = " to ".join(map(str, sorted({runs.min(), runs.max()})))
            lines.append(line | {"failed": int(ran["failed"].sum()) if len(ran) else 0})
        return markdown(pd.DataFrame(lines, columns=["study", *self.problems.values(), "config", "failed"]))

    def not_run(self) -> list[str]:
        """For each study with gaps, the methods that have no repetition on some problems."""
        lines = []
        for study in self.studies:
            wanted = dict.fromkeys((unit.method.name, unit.problem) for unit in _planned(study, self.replica))
            done = {(line.method, line.problem) for line in self.table(study, "budget").itertuples()}
            gaps: dict[str, list[str]] = {}
            for method in dict.fromkeys(method for method, _ in wanted):
                own = [problem for name, problem in wanted if name == method]
                if missing := [problem for problem in own if (method, problem) not in done]:
                    where = "" if missing == own else f" on Env {self._numerals(missing)}"
                    gaps.setdefault(where, []).append(f"`{method}`")
            if gaps:
                parts = "; ".join(", ".join(methods) + where for where, methods in gaps.items())
                lines.append(f"{study}: {parts if done else 'all of it'}")
        return lines

    def _published(self, table: str, line: Any, problem: str) -> Any:
        return self.published[table][line][list(self.published["problems"]).index(problem)]

    def _factors(self, problems: list[str]) -> pd.DataFrame:
        lines = []
        for study, name in (("pointwise", "mse"), ("scalar", "error")):
            for line in self.table(study, name, problem=problems, method=list(self.published[study])).itertuples():
                factor = line.mean / self._published(study, line.method, line.problem)
                lines.append((study, line.method, self.problems[line.problem], factor))
        return pd.DataFrame(lines, columns=["study", "method", "env", "ours / paper"])

    def _numerals(self, problems: list[str]) -> str:
        numerals = [self.problems[problem].split()[0] for problem in problems]
        places = [list(self.problems).index(problem) for problem in problems]
        unbroken = len(places) > 2 and places[-1] - places[0] == len(places) - 1
        return f"{numerals[0]} to {numerals[-1]}" if unbroken else ", ".join(numerals)
