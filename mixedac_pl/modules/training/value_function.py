"""How a fitted module is asked for values."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries
from mixedac_pl.errors import InputError
from mixedac_pl.functional.pieces import joined
from mixedac_pl.logs import StateEncoder, read_query
from mixedac_pl.modules.training.checkpoints import Checkpointed


class ValueFunction(Checkpointed):
    """Call it on a table with the log's state columns, or on a tensor whose columns are ``state_columns``.

    Attributes:
        encoder: How the state columns of the log that it was fitted to became numbers.
    """

    encoder: StateEncoder | None = None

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
        if data.has_queries:
            return float(self._value(data.queries.state.to(self.device), data.query_history).mean())
        chunks = (self._value(episodes.starts.to(self.device)) for episodes in data.start_chunks())
        values = joined(chunks, len(data.source.length))
        total, count = data.ranks.sum_all([values.sum(), values.new_tensor(len(values))])
        return float(total / count)

    def test_step(self, batch: Queries, batch_idx: int) -> dict[str, Tensor]:
        """The values that ``EvaluationMetrics`` scores."""
        return {"value": self.predict_step(batch, batch_idx)}

    def predict_step(self, batch: Queries, batch_idx: int) -> Tensor:
        """The values."""
        return self._value(batch.state, getattr(batch, "history", None))

    def notes(self) -> dict[str, Any]:
        """The encoder."""
        return {} if self.encoder is None else {"encoder": self.encoder.to_json()}

    def take_notes(self, notes: dict[str, Any]) -> None:
        """Take the encoder."""
        if "encoder" in notes:
            self.encoder = StateEncoder.from_json(notes["encoder"])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take the encoder from the data module's state, which is where format 1 has it."""
        for name, state in checkpoint.items():
            if name != "state_dict" and isinstance(state, dict) and isinstance(state.get("encoder"), str):
                self.encoder = StateEncoder.from_json(state["encoder"])

    @property
    def _encoder(self) -> StateEncoder:
        if self.encoder is None:
            raise InputError(f"This {type(self).__name__} knows no columns, as it was not fitted to a data module.")
        return self.encoder

    def _value(self, state: Tensor, history: Tensor | None = None) -> Tensor:
        return self.forward(state)
