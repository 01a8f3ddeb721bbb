"""How a learned policy knows the log that it came from, without holding any of its rows."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.logs import Log
from mixedac_pl.logs.assembly.fingerprint import hash_rows
from mixedac_pl.logs.episodes import split_by_steps
from mixedac_pl.modules.portable import Portable
from mixedac_pl.ranks import Ranks

_SKETCHED = 64
# Where fewer of the rows are distinct, another log would share many of them by chance.
_DISTINCT = 0.99


def row_keys(log: Log) -> tuple[np.ndarray, np.ndarray]:
    """For each step that this process holds, a hash of its state, and one of its state, action and reward.

    Labels go by name and columns in the order of theirs, so that all ways of saving a log give the same hashes.
    """
    source, encoder, states, rows = log.source, log.encoder, [], []
    index = source.owned.nonzero()[:, 0]
    for episodes in map(source.select, split_by_steps(index, source.length[index], source.chunk_steps)):
        columns = zip(encoder.compress(episodes.state).T, encoder.columns, strict=True)
        state = [_named(codes, column.categories) for codes, column in columns]
        action = _named(episodes.action.numpy(), encoder.action_labels)
        states.append(hash_rows(np.column_stack([np.zeros(episodes.steps), *state])))
        rows.append(hash_rows(np.column_stack([*state, action, episodes.reward.numpy()])))
    return np.concatenate(states), np.concatenate(rows)


@dataclass(eq=False)
class Origin(Portable):
    """A log's fingerprint.

    Args:
        digest: The sum of the hashes of all its rows.
        sketch: The least of those hashes, cut to 32 bits, if rows hardly recur. They show a log that shares many.
    """

    digest: str
    sketch: list[int]

    @classmethod
    def of(cls, log: Log, ranks: Ranks | None = None) -> "Origin":
        """That of a log, whose rows some ranks may share."""
        rows = np.concatenate((ranks or Ranks()).gather(row_keys(log)[1]))
        distinct = np.unique(rows)
        is_telling = len(distinct) >= max(_DISTINCT * len(rows), _SKETCHED)
        return cls(f"{int(rows.sum()):x}", (distinct[: _SKETCHED * is_telling] >> np.uint64(32)).tolist())

    def refuse(self, log: Log, ranks: Ranks) -> None:
        """Refuse the same log, and one that shares a large part of its rows."""
        other = Origin.of(log, ranks)
        shared = len(set(self.sketch) & set(other.sketch))
        if other.digest == self.digest or shared > _SKETCHED // 8:
            raise InputError(
                f"The policy was learned from rows of {log.name}, and would look better on them than it is. The "
                "proposal's own result is its honest value there. Evaluate it on a later log that has none of them."
            )


def _named(codes: np.ndarray, labels: Sequence[str] | None) -> np.ndarray:
    """Numbers as they are, and in the place of a label's index a number made of its name."""
    if labels is None:
        return codes
    numbers = np.array([zlib.crc32(label.encode()) % 2**24 for label in labels] + [-1])
    return numbers[np.nan_to_num(codes, nan=-1).astype(int)]
