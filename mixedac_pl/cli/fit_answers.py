"""The lines of ``mixedac fit`` on groups and risk."""

from mixedac_pl.datamodules import EpisodesDataModule
from mixedac_pl.findings.bounds import bounds_of
from mixedac_pl.findings.distribution import returns_of
from mixedac_pl.findings.quantities import Pairing, Quantity, jointly
from mixedac_pl.modules.training.whole_fit import WholeFit
from mixedac_pl.text import printable

__all__: list[str] = []

_WORST = 0.1


def further_answers(model: WholeFit, data: EpisodesDataModule) -> dict[str, str]:
    """By label, what a fit that has just run found besides J. The groups' intervals hold together."""
    estimate, pairing, found = model.estimate, Pairing(getattr(model, "level", 0.95)), dict[str, Quantity]()
    if estimate is None:
        return {}
    if (grouping := getattr(model, "grouping", None)) is not None:
        names = (f"group {printable(name)}" for name in grouping.counts)
        found |= zip(names, jointly(map(pairing, estimate.groups)), strict=True)
    if returns := returns_of(estimate, pairing, len(data.groups("all"))):
        found |= {f"{_WORST:.0%} quantile": returns.quantile(_WORST), f"{_WORST:.0%} CVaR": returns.cvar(_WORST)}
    lines = {name: f"{one.value:.6g} ({one.interval[0]:.6g} to {one.interval[1]:.6g})" for name, one in found.items()}
    if estimate.sensitivity is not None and (strength := getattr(model, "confounding", None)):
        low, high = bounds_of(estimate.sensitivity, strength, pairing(estimate), Quantity(), pairing)
        lines[f"bounds at {strength:g}"] = f"{low:.6g} to {high:.6g}"
    return lines
