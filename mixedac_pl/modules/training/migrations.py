"""Checkpoints of earlier formats, brought up to the present one as they are read.

| format | differs from the next in that |
|---|---|
| 1 | an estimate has fewer parts, the value module has no AdamW, and rules are callbacks |
| 2 | Mixed-AC is always the published one, and modules without an optimizer have a parameter ``anchor`` |
"""

import re
from typing import Any

import yaml

FORMAT = 3


def migrate(checkpoint: dict[str, Any]) -> None:
    """Change a checkpoint in place. One of the present format, or of another program, stays as it is."""
    stored = checkpoint.get("mixedac", {})
    if stored.get("format", FORMAT) >= FORMAT:
        return
    state = checkpoint.get("state_dict", {})
    anchors = [key for key in state if key.rpartition(".")[2] == "anchor"]
    for key in anchors:
        del state[key]
    if "anchor" in anchors:
        checkpoint["optimizer_states"] = []
    arguments = stored.get("module", {}).get("arguments", {})
    if {"alphas", "ridge", "whiten"} <= set(arguments):
        arguments["published"] = True
        stored["config"] = stored.get("config") and _published(stored["config"])
    if stored.get("config"):
        stored["config"] = re.sub(r"mixedac_pl\.callbacks\.(\w+Rule)", r"mixedac_pl.modules.\1", stored["config"])
    for notes in (stored, *(one.get("notes", {}) for one in getattr(state, "_metadata", {}).values())):
        if (estimate := notes.get("estimate")) and "record" not in estimate:
            notes["estimate"] = _as_record(estimate)
    for name, saved in checkpoint.items():
        # Format 1 has the encoder only in the data module's state.
        if name != "state_dict" and isinstance(saved, dict) and isinstance(saved.get("encoder"), str):
            stored.setdefault("encoder", saved["encoder"])
    stored["format"] = FORMAT


def _published(text: str) -> str:
    config = yaml.safe_load(text)
    config["model"].setdefault("init_args", {})["published"] = True
    return yaml.safe_dump(config)


def _as_record(estimate: dict[str, Any]) -> dict[str, Any]:
    def record(name: str, fields: tuple[str, ...], values: Any) -> dict[str, Any]:
        return {"record": name, "of": dict(zip(fields, values, strict=False))}

    error = estimate["uncertainty"] and record(
        "Uncertainty", ("influence", "dof", "allowance"), estimate["uncertainty"]
    )
    cautions = tuple(record("Caution", ("code", "message", "remedy"), one) for one in estimate["warnings"])
    fields = "value", "uncertainty", "warnings", "answerable"
    return record("Estimate", fields, (estimate["value"], error, cautions, estimate["answerable"]))
