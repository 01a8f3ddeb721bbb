import numpy as np
import pytest
import torch

from mixedac_pl.logs import LogOptions, read_log


@pytest.fixture
def bare(frame):
    """Without policies. ``state_x`` is the chance of action 1."""
    chance = np.linspace(0.2, 0.8, len(frame))
    return frame.drop(columns=["behavior_prob", "target_prob"]).assign(state_x=chance)


def logged(frame):
    return np.where(frame.action == 1, frame.state_x, 1 - frame.state_x)


@pytest.mark.parametrize("who", ["behavior", "target"])
@pytest.mark.parametrize(
    "form",
    [
        lambda f: {"prob": logged(f)},
        lambda f: {"logprob": np.log(logged(f))},
        lambda f: {"prob_1": f.state_x},
        lambda f: {"prob_0": 1 - f.state_x},
        lambda f: {"prob_yes": f.state_x},
        lambda f: {"prob_1": f.state_x, "prob_0": 1 - f.state_x, "prob": logged(f)},
    ],
)
def test_every_form_gives_the_probability_of_the_logged_action(who, form, bare):
    episodes = read_log(bare.assign(**{f"{who}_{name}": cells for name, cells in form(bare).items()})).episodes
    chance = episodes.state[:, 0]
    expected = torch.where(episodes.action == 1, chance, 1 - chance)
    torch.testing.assert_close(getattr(episodes, f"{who}_logprob").exp(), expected)


def test_a_column_can_be_named_as_the_chance_of_one_action(bare):
    episodes = read_log(bare.assign(p=bare.state_x), LogOptions(behavior_prob={"1": "p"})).episodes
    assert torch.equal(episodes.behavior_probs[:, 1], episodes.state[:, 0])


def test_the_target_is_known_at_the_last_state_where_a_row_holds_it(bare):
    bare.loc[(bare.step == 3) & (bare.terminal == 0), ["action", "reward"]] = None
    episodes = read_log(bare.assign(target_prob_1=bare.state_x)).episodes
    cut = ~episodes.terminal
    assert torch.equal(episodes.last_target_probs[cut, 1], episodes.last_state[cut, 0])
    assert episodes.last_target_probs[~cut].isnan().all()


def test_a_deterministic_target_may_take_an_action_that_was_never_logged(bare):
    log = read_log(bare.assign(target_action=[1.0, 1.0, 2.0, 1.0] * 8))
    episodes = log.episodes
    assert episodes.action_labels == ("0", "1", "2")
    assert torch.equal(episodes.target_logprob == 0, (episodes.action == 1) & (episodes.position != 2))


def test_rounded_probabilities_are_made_to_sum_to_1(bare):
    thirds = {f"behavior_prob_{label}": 0.33 for label in "abc"}
    episodes = read_log(bare.assign(action=list("abca") * 8, **thirds)).episodes
    assert episodes.behavior_logprob.exp().tolist() == pytest.approx([1 / 3] * 32)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"behavior_prob_0": 0.5, "behavior_prob_1": 0.4}, "sum to 0.9, not 1"),
        ({"action": [0, 1, 2, 0] * 8, "target_prob_1": 0.4}, "Add target_prob_<action> for 0, 2"),
        ({"behavior_prob_1": 1.0}, "by behavior_prob_1, the logged action had probability 0"),
        ({"behavior_logprob": 0.5}, "For probabilities, name the column behavior_prob"),
        ({"behavior_prob": 0.5, "behavior_prob_1": 0.9}, "disagree"),
        ({"action": np.linspace(0, 1, 32), "target_action": 0.5, "target_prob": 1}, "one or the other"),
    ],
)
def test_probabilities_that_cannot_be_right_are_refused(columns, message, bare, refusal):
    assert message in refusal(bare.assign(**columns))


def test_the_chance_of_one_action_in_place_of_the_logged_one_is_read_as_such(make_frame, same):
    frame = make_frame(episodes=100).assign(target_prob=0.5, behavior_prob=0.2)
    frame["action"] = (np.random.default_rng(0).random(len(frame)) < 0.2).astype(int)
    clean = read_log(frame.rename(columns={"behavior_prob": "behavior_prob_1"}))
    for log in (read_log(frame), read_log(frame.drop(columns="behavior_prob"), LogOptions(behavior_prob=0.2))):
        same(log, clean)
        assert ("is the chance of action 1, and not" in log.summary[2], log.warnings) == (True, ())


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("pi", lambda f: {"pi": f.action * 1.0}),
        ("target_prob_b", lambda f: {"target_prob_b": f.action * 1.0}),
        ("b", lambda f: {"b_logprob": np.where(f.action, 0, -np.inf)}),
        ("b", lambda f: {"b_action": 1}),
        ("b", lambda f: {"b_prob_1": 1.0}),
        ("b", lambda f: {"b_0": 0.0, "b_1": 1.0}),
    ],
)
def test_other_columns_give_another_target_for_the_same_episodes(name, columns, frame, same):
    log = read_log(frame.assign(**columns(frame)))
    other = log.with_target_columns(name).episodes
    same(log, other, but=["target_logprob", "target_probs", "last_target_probs"])
    assert torch.equal(other.target_logprob.exp(), other.action.double())


def test_actions_can_be_put_in_a_policys_order(frame, refusal):
    reordered = read_log(frame, LogOptions(actions=("1", "0", "2")))
    assert torch.equal(reordered.episodes.action, 1 - read_log(frame).episodes.action)
    assert "'0', which is not among --actions" in refusal(frame, actions=("1", "2"))
