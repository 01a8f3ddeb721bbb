"""How a fitted module is asked for values."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import Tensor, nn

from mixedac_pl.callbacks.evaluation import EvaluationMetrics
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, clipped
from mixedac_pl.logs import StateEncoder, read_query
from mixedac_pl.modules.portable import borrowed, describe, rebuild
from mixedac_pl.modules.training.checkpoints import header
from mixedac_pl.modules.training.records import pack, unpack
from mixedac_pl.modules.training.stage import Stage


class ValueFunction(Stage):
    """Call it on a table with the log's state columns, or on a tensor whose columns are ``state_columns``.

    Attributes:
        encoder: How the state columns of the log that it was fitted to became numbers.
        estimate: After a fit that gives one, the whole answer: J, its interval, the checks and the warnings.
        fitted: A portable module whose structure depends on the data. It is built again on loading.
        level: The coverage that its intervals aim at.
    """

    ends_with_a_solve, level = True, 0.95

    def __init__(self) -> None:
        super().__init__()
        self.encoder: StateEncoder | None = None
        self.estimate: Estimate | None = None
        self.fitted: nn.Module | None = None

    def chosen(self) -> dict[str, Any]:
        """What the fit selected, by name."""
        raise NotImplementedError

    def configure_callbacks(self) -> list[Callback]:
        """Score test runs."""
        given = self.trainer.callbacks  # type: ignore[attr-defined]
        is_wanted = self.trainer.state.fn == "test" and not any(isinstance(one, EvaluationMetrics) for one in given)
        return [EvaluationMetrics()] if is_wanted else []

    def figures(self) -> dict[str, float]:
        """J, which is also the ``hp_metric``, and the ends of its interval."""
        found = self.estimate
        value = self.mean_value(self.datamodule) if found is None else found.value  # type: ignore[arg-type]
        figures = {"hp_metric": value, "J/value": value}
        if found is not None and found.uncertainty is not None:
            half = found.uncertainty.half_width(self.level)
            low, high = clipped(value, value - half, value + half, found.limits)
            figures |= {"J/low": float(low), "J/high": float(high)}
        return figures

    @property
    def state_columns(self) -> tuple[str, ...]:
        """The columns of a tensor of states: sorted by name, with one for each label of a category."""
        return self._encoder.names

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Under DDP, the batches of every step come through here too.
        given, encoder = args[0] if args else None, self.encoder
        if isinstance(given, Mapping | np.ndarray) or hasattr(given, "columns"):
            query = read_query(given, self._encoder)
            return self._value(query.states.to(self.device), query.history)
        if isinstance(given, Tensor) and encoder is not None:
            wanted = f"A tensor's columns are taken as {', '.join(encoder.names)}. A DataFrame is read by name."
            if given.shape[-1:] != (encoder.width,):
                raise InputError(f"The states have the shape {list(given.shape)}. {wanted}")
            if encoder.width == len(encoder.given) and tuple(encoder.slices) != encoder.given:
                warnings.warn(f"The log has its state columns in another order. {wanted}", stacklevel=2)
        return super().__call__(*args, **kwargs)

    @torch.no_grad()
    def mean_value(self, data: EpisodesDataModule) -> float:
        """J: the mean value of the queries, or without any, of the logged starts."""
        return float(data.mean_of(lambda state: self._value(state.to(self.device), data.query_history)))

    def test_step(self, batch: Queries, batch_idx: int) -> dict[str, Tensor]:
        """The values that ``EvaluationMetrics`` scores."""
        return {"value": self.predict_step(batch, batch_idx)}

    def predict_step(self, batch: Queries, batch_idx: int) -> Tensor:
        """The values."""
        return self._value(batch.state, getattr(batch, "history", None))

    def notes(self) -> dict[str, Any]:
        """The encoder, how to build ``fitted`` again, and the whole answer."""
        notes = {"fitted": describe(self.fitted, borrowed), "estimate": pack(self.estimate)}
        return notes if self.encoder is None else notes | {"encoder": self.encoder.to_json()}

    def take_notes(self, notes: dict[str, Any]) -> None:
        """Undo ``notes``."""
        if "encoder" in notes:
            self.encoder = StateEncoder.from_json(notes["encoder"])
        if (fitted := notes.get("fitted")) != describe(self.fitted, borrowed):
            self.fitted = fitted and rebuild(fitted, owner=self).to(self.device)
        found = unpack(notes.get("estimate"))
        self.estimate = found and replace(found, model=self._value_model)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take the encoder, which an earlier format has nowhere else."""
        super().on_load_checkpoint(checkpoint)
        if "mixedac" in checkpoint and "encoder" in (stored := header(checkpoint)):
            self.encoder = StateEncoder.from_json(stored["encoder"])

    @property
    def _value_model(self) -> Any:
        """What gives values with intervals, if anything does."""
        return self.fitted if hasattr(self.fitted, "predict") else None

    @property
    def _encoder(self) -> StateEncoder:
        if self.encoder is None:
            raise InputError(f"This {type(self).__name__} knows no columns, as it was not fitted to a data module.")
        return self.encoder

    def _value(self, state: Tensor, history: Tensor | None = None) -> Tensor:
        if history is None or self._value_model is None:
            return self.forward(state)
        return self._value_model.predict(state, history.to(state.device)).values.to(state.device)
