"""The true process and its logger, as tables over ``X`` true states and ``A`` actions.

A true state is a site, a step and a cell. The cell is always logged, in one to three columns; the other two may be
hidden. A period is a site whose episodes all come after the other's, and a hidden coin is one drawn anew at each step.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from tests.generated.options import follows_the_step, has_sites, pick, stream

GRIDS = [(2,), (3,), (4,), (6,), (9,), (2, 2), (2, 3), (3, 3), (3, 4), (2, 2, 2), (2, 2, 3)]


@dataclass(frozen=True)
class Reward:
    """A mixture of ``K`` normals for each state and action, as three ``[X, A, K]``. A spread of 0 is an atom."""

    chance: np.ndarray
    center: np.ndarray
    spread: np.ndarray
    unit: float

    @property
    def mean(self):
        return (self.chance * self.center).sum(-1)


@dataclass(frozen=True)
class Process:
    grid: tuple[int, ...]  # How many levels each column of the cell has.
    length: int  # The most steps that an episode is logged for.
    site: np.ndarray  # [X]
    step: np.ndarray  # [X]. It stops at the last logged step, or at 0 where nothing depends on it.
    cell: np.ndarray  # [X]
    start: np.ndarray  # [X]
    ends: np.ndarray  # [X, A], the chance that nothing follows.
    move: np.ndarray  # [X, A, X], given that something does.
    rewards: dict[str, Reward]
    logger: np.ndarray  # [X, A]
    allowed: np.ndarray  # [cells, A]. Only the last action is ever unavailable.


def draw_process(seed, tags):
    random = stream(seed, "process")
    grid, actions = pick(random, GRIDS), pick(random, [2, 2, 3, 3, 4])
    lengths = {"single_rows": (1, 2), "many_short": (3, 7), "medium": (8, 21), "few_long": (60, 200)}
    length = int(random.integers(*next(span for tag, span in lengths.items() if tag in tags)))
    cells, steps = int(np.prod(grid)), length if follows_the_step(tags) else 1
    share = 0.5 if "hidden_coin" in tags else random.uniform(0.3, 0.7)
    shares = np.array([share, 1 - share] if has_sites(tags) or "hidden_coin" in tags else [1.0])
    site, step, cell = np.indices((len(shares), steps, cells)).reshape(3, -1)

    first, moves = _cells(random, tags, grid, actions)
    next_site = shares[site][None] if "hidden_coin" in tags else site[:, None] == site
    next_step = np.minimum(step + 1, steps - 1)[:, None] == step
    move = moves[cell][:, :, cell] * (next_site * next_step)[:, None]

    hazard = min(0.3, random.uniform(0.5, 2.5) / length) * ("endings" in tags)
    ends = (
        hazard * _by_action(random.uniform(0.5, 1.4, actions) * random.uniform(0.5, 1.4, (cells, actions)), tags)[cell]
    )
    if "time_limit" in tags:
        ends[step == steps - 1] = 1

    allowed = np.ones((cells, actions), bool)
    if "where_available" in tags:
        allowed[random.permutation(cells)[: max(1, cells // 3)], -1] = False
    place = site, step, cell
    names = ["reward", "cost"] if "outcomes" in tags else ["reward"]
    rewards = {name: _reward(stream(seed, name), tags, place, actions) for name in names}
    logger = _logger(stream(seed, "behavior"), tags, place, allowed)
    start = shares[site] * (step == 0) * first[cell]
    return Process(grid, length, site, step, cell, start, ends, move, rewards, logger, allowed)


def _by_action(table, tags):
    """The table, or where actions have no effect, its first action's part for all of them."""
    return np.repeat(table[:, :1], table.shape[1], 1) if "no_effect" in tags else table


def _cells(random, tags, grid, actions):
    """The chances of the first cell, and of the next one given a cell and an action."""
    cells = int(np.prod(grid))
    first = random.dirichlet(np.full(cells, 3.0))
    moves = random.dirichlet(np.full(cells, pick(random, [0.3, 1.0, 3.0])), (cells, actions)) + 0.03 / cells
    if "segments" in tags:
        segment = np.arange(cells) * grid[0] // cells if len(grid) > 1 else np.arange(cells) * 2 // cells
        moves *= (segment[:, None] == segment)[:, None]
    elif random.random() < 0.3:
        first[max(1, cells // 3) :] = 0
    stay = np.full(cells, pick(random, [0.0, 0.0, 0.4, 0.8]))
    if "absorbing" in tags:
        traps = min(cells - 1, pick(random, [1, 2, 2]))
        stay[-traps:], first[-traps:] = 1, 0
    moves /= moves.sum(-1, keepdims=True)
    moves = (1 - stay)[:, None, None] * moves + np.diag(stay)[:, None]
    return first / first.sum(), _by_action(moves, tags)


def _reward(random, tags, place, actions):
    site, step, cell = place
    cells = cell.max() + 1
    mean = (random.normal(size=(cells, 1)) + random.normal(0, 0.5, actions) + random.normal(0, 0.5, (cells, actions)))[
        cell
    ]
    if "drift" in tags:
        elapsed = pick(random, [step / step.max(), 1 - 0.5**step])
        mean += elapsed[:, None] * (random.normal(0, 1.5) + random.normal(0, 1.5, actions))
    if tags & {"site_moves_rewards", "hidden_coin"}:
        mean += site[:, None] * (pick(random, [-1, 1]) * random.uniform(0.5, 2) + random.normal(0, 0.3, actions))
    mean = _by_action(mean, tags)[..., None]

    if tags & {"binary", "rare_rewards"}:
        hit = expit(mean) * (random.uniform(0.02, 0.06) if "rare_rewards" in tags else 1)
        parts = np.concatenate([1 - hit, hit], -1), np.array([0.0, pick(random, [1, 1, -1])]), 0.0
    elif "heavy_tails" in tags:
        # Each size is 2.2 times the one before and a quarter as likely: a power law with an index of 1.8.
        chance, size = 0.25 ** np.arange(7), 2.2 ** np.arange(7)
        parts = chance / chance.sum(), size * np.exp(0.4 * mean), 0.25 * size
    else:
        parts = 1.0, mean, 0.0 if "noiseless" in tags else pick(random, [0.1, 0.3, 1.0, 2.0])
    chance, center, spread = np.broadcast_arrays(*parts)

    offset = pick(random, [-20, 5, 5, 100]) if "offset" in tags else 0
    unit = pick(random, [1e-3, 50.0, 1e4]) if "scaled" in tags else 1.0
    pays = unit * ((step == step.max()) | ("last_step_pays" not in tags))[:, None, None]
    return Reward(chance, pays * (center + offset), pays * spread, unit)


def _logger(random, tags, place, allowed):
    site, step, cell = place
    sharpness = 0 if "uniform_logger" in tags else 2.0 if "sharp_logger" in tags else 0.5
    logits = random.normal(0, sharpness, allowed.shape)[cell]
    side = step > step.max() // 2 if "logger_by_step" in tags else site
    if side.any():
        lean = random.uniform(0.3, 0.7) if "hidden_coin" in tags else random.uniform(0.7, 1.5)
        logits[:, random.integers(allowed.shape[1])] += lean * (2 * side - 1)
    chances = (softmax(logits, 1) + 0.02) * allowed[cell]
    return chances / chances.sum(1, keepdims=True)
