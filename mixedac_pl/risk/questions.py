"""Adds the answers about risk to an estimate."""

from collections.abc import Mapping
from dataclasses import replace

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.estimates import Estimate, on_cpu
from mixedac_pl.risk import confounding as bounds
from mixedac_pl.risk import returns
from mixedac_pl.risk.backups import Backups, Fit, Where


def with_risks(
    estimate: Estimate,
    fit: Fit,
    data: EpisodesDataModule,
    where: Where,
    *,
    distribution: bool,
    confounding: float | None,
    columns: Mapping[str, slice],
) -> Estimate:
    """The estimate with what was asked for. ``data`` has the logger's chances, and the options are as in ``Task``."""
    if distribution:
        backups = Backups(data, fit, where, returns.WIDTH, returns.LEFT, drawn=True)
        estimate = replace(estimate, distribution=on_cpu(returns.return_curve(backups, estimate)))
    if confounding is not None:
        backups = Backups(data, fit, where, bounds.WIDTH, bounds.LEFT)
        estimate = replace(estimate, sensitivity=bounds.sensitivity(backups, estimate, confounding, columns))
    return estimate
