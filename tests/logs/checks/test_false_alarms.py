"""The reader's guesses, on correct logs of many kinds."""

import numpy as np
import pandas as pd
import pytest

from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions, read_log

NAMES = ["Suma", "Ann", "Soma", "Somma", "Bo", "Média"]


def process(random):
    """A start, and a move under an action."""
    table = random.dirichlet(np.full(5, random.choice([0.2, 2])), (5, 3))
    memory, width = random.choice([0, 0.5, 0.95]), random.integers(1, 5)
    kinds = [
        (lambda: random.normal(size=width), lambda x, a: memory * x + 0.3 * a + random.normal(0, 0.3, width)),
        (lambda: random.normal(0, 0.05, width), lambda x, a: x + 0.1 + 0.1 * a + random.normal(0, 0.02, width)),
        (lambda: random.normal(size=width), lambda x, a: memory * x + random.standard_t(1.5, width)),
        (lambda: np.zeros(1), lambda x, a: random.choice(5, 1, p=table[int(x[0]), a]) * 1.0),
        (lambda: random.choice(5, 1) * 1.0, lambda x, a: random.choice(5, 1, p=table[int(x[0]), a]) * 1.0),
        (lambda: np.zeros(1), lambda x, a: (x + 1) * (a > 0 or random.random() < 0.7)),  # Wear and repair.
        (lambda: random.integers(3, 9, 1) * 1.0, lambda x, a: np.maximum(x - 1, 0)),  # It is absorbed.
        (lambda: random.normal(size=2), lambda x, a: x + random.normal(0, 0.05, 2)),
    ]
    return kinds[random.integers(len(kinds))]


def correct_log(seed):
    """A table, and the discount to read it for."""
    random = np.random.default_rng(seed)

    def pick(*options):
        return options[random.integers(len(options))]

    (start, move), limit, leaves = process(random), pick(1, 3, 8, 30, 90), pick(0, 0.03, 0.3)
    pays = pick(
        lambda x, step: x[0] + random.normal(),
        lambda x, step: float(random.random() < 0.05),
        lambda x, step: round(random.lognormal(2, 1.5), 2) * (random.random() < 0.3),
        lambda x, step: random.integers(-3, 4),
        lambda x, step: (step > 0) * round(random.normal(5), 1),
        lambda x, step: -1,
    )
    chances = pick(
        lambda x: [0.5, 0.5, 0],
        lambda x: [0.49, 0.49, 0.02] if random.random() < 0.7 else [0.51, 0.49, 0],
        lambda x: [0.9, 0.05, 0.05] if x[0] > 1 else [0.05, 0.05, 0.9],
        lambda x: random.dirichlet([2, 2, 1]),
    )
    calendar = pick(None, None, lambda day: day, lambda day: day // 7, lambda day: day % 7, lambda day: day // 7 % 4)
    has_trait, digits, rows = pick(False, True), pick(1, 3, 9), []

    def seen(x, day, trait):
        return np.r_[x.round(digits), [calendar(day)] if calendar else [], [trait] * has_trait]

    for episode in range(max(pick(100, 400, 1500) // limit, 30 if limit < 9 else 8)):
        x, trait = start(), random.integers(18, 80)
        for step in range(limit):
            action = random.choice(3, p=(chance := chances(x)))
            following, ends = move(x, action), random.random() < leaves
            flags = ends, step == limit - 1 and not ends
            states = seen(x, step, trait), seen(following, step + 1, trait)
            rows.append((episode, step, action, pays(x, step), *flags, chance[action], *np.concatenate(states)))
            x = following
            if ends:
                break
    states = [f"{when}state_{part}" for when in ("", "next_") for part in range(len(states[0]))]
    log = pd.DataFrame(
        rows, columns=["episode", "step", "action", "reward", "terminal", "timeout", "behavior_prob", *states]
    )
    if pick(False, True):
        names = random.permutation([*NAMES, *(f"n{at}" for at in range(episode - 5))])
        log["episode"] = np.roll(names, -1 - names.tolist().index("Suma"))[log.episode]
    if len(states) == 2 and log.state_0.nunique() <= 5 and pick(False, True):
        log[states] = "s" + log[states].astype(str)
    dropped = pick([], ["timeout"], ["step"], ["episode", "step"], ["episode", "step"]) + pick([], ["behavior_prob"])
    return log.drop(columns=dropped + pick([], states[len(states) // 2 :])), 0.9 if limit > 1 else 0


def alarms(seed):
    """What the reader refused, corrected or warned of."""
    log, gamma = correct_log(seed)
    try:
        read = read_log(log, gamma=gamma)
    except InputError as error:
        return [f"refused: {error}"]
    is_whole = (read.episodes.steps, int(read.episodes.terminal.sum())) == (len(log), log.terminal.sum()) or not gamma
    starts = (
        len(log) if not gamma else (log.terminal | log.timeout).sum() if "timeout" in log else log.episode.nunique()
    )
    changed = not is_whole or read.start_count != starts or "is not used" in " ".join(read.summary)
    return ["corrected"] * bool(changed) + [warning.code for warning in read.warnings]


def test_no_correct_log_is_refused_or_changed_and_hardly_any_is_doubted():
    raised = [found for found in map(alarms, range(200)) if found]
    assert not [found for found in raised if found[0].startswith(("refused", "corrected"))]
    assert len(raised) <= 4


def test_a_refusal_by_a_guess_names_the_flag_that_overrides_it(make_frame, refusal):
    rows = make_frame(episodes=20, steps=1)[["episode", "state_x", "action", "reward"]]
    for log in (pd.concat([rows, rows.sum().to_frame().T]), rows.assign(episode=[*"abcdefghijklmnopqrs", "Nil"])):
        assert "--literal" in refusal(log, gamma=0)
        assert read_log(log, LogOptions(literal=True, action_type="discrete"), gamma=0).episodes.steps == len(log)


@pytest.mark.parametrize("options", [{"state": "state_x, state_y"}, {"ignore": "a,b"}, {"actions": "0,1"}])
def test_commas_divide_names_as_they_do_in_a_flag(frame, options, same):
    same(read_log(frame.assign(a=1, b=2), LogOptions(**options)), read_log(frame))
