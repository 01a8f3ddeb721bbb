"""Repeated experiments on simulated logs, and their tables."""

from mixedac_pl.studies.config import load_plan
from mixedac_pl.studies.outputs import Plot, Table
from mixedac_pl.studies.protocol import PaperRecipe
from mixedac_pl.studies.runner import Findings, report_study, run_study
from mixedac_pl.studies.study import Method, Study, Trial

__all__ = [
    "Findings",
    "Method",
    "PaperRecipe",
    "Plot",
    "Study",
    "Table",
    "Trial",
    "load_plan",
    "report_study",
    "run_study",
]
