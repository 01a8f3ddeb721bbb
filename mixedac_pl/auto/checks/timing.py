"""How episodes end, and what the step's number has to do with them."""

from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.checks.markov import shows_time, time_share
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import Folds


class Timing:
    """What a sample shows of time.

    Attributes:
        has_terminals: Whether any episode ends.
        lacks_starts: Whether most begin in the middle of their process.
        last: The last step that enough episodes reach. Later ones are taken to be like it.
        surviving: The share of episodes that the log does not show to end.
        is_hidden: Whether rewards or endings depend on the step's number, and the state does not show it.
        clocks: ``[d]`` bool, the state's columns that move by the same amount at every step.
    """

    def __init__(self, folds: Folds, looks_ahead: bool) -> None:
        logs = [chunk.episodes for chunk in folds.chunks]
        first, length, terminal = folds.ranks.in_order(
            [log.group, log.first_step, log.length, log.terminal] for log in logs
        )
        # Where nothing after a step counts, a log that is cut off is read as if it ended.
        terminal = terminal & looks_ahead
        end, self.lacks_starts = first + length, _share(first == 0) < 0.5
        longest = end == end.max()
        self.has_terminals = bool(terminal.any())
        is_limited = _share(terminal[longest]) > 1 - constants.MINOR and _share(longest) >= constants.MINOR
        enough = min(constants.STEPS_EACH, (len(end) + 1) // 2)
        self.last = int(end.max() if is_limited else end.topk(enough).values[-1]) - 1
        self.surviving = 0.0 if is_limited else 1 - _share(terminal)
        self.is_hidden = (
            self.last > 0 and not shows_time(folds) and (is_limited or time_share(folds, self.last, looks_ahead) > 0)
        )
        moves, ended = folds.draw([(chunk, _moves(chunk)) for chunk in folds.chunks])
        moves = moves[~ended]
        self.clocks = ((moves - moves[:1]).abs() < 1e-6 * moves[:1].abs()).all(0) & (len(moves) > 1)


def _share(marks: Tensor) -> float:
    return float(marks.double().mean())


def _moves(tuples: Tuples) -> list[Tensor]:
    return [tuples.episodes.next_state - tuples.episodes.state, tuples.episodes.is_terminal]
