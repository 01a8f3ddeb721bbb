import numpy as np
import torch

from mixedac_pl.estimates import Prediction
from mixedac_pl.evaluation import evaluate
from mixedac_pl.findings.profiles import States, profiles_of
from tests.samples import Myopic, shop


def prediction(values, reach=0.1):
    values = torch.as_tensor(values, dtype=torch.float64)
    return Prediction(values, values[:, None] + torch.tensor([-reach, reach]), torch.ones_like(values))


def test_columns_are_ordered_by_what_they_explain_and_copies_and_constants_are_passed_over():
    bend, slope, noise = np.random.default_rng(0).uniform(-1, 1, (3, 500))
    columns = {"noise": noise, "flat": np.ones(500), "slope": slope, "bend": bend, "copy": 5 * bend}
    values = 4 * bend**2 + slope
    profiles = profiles_of(States(columns, np.arange(500)), values, prediction(values), None)
    assert [one.column for one in profiles] == ["bend", "slope", "noise"]


def test_categories_get_their_own_means_unless_they_have_few_episodes():
    values, kind = np.repeat([1.0, 3.0, 10.0, 10.0, 7.0], 20), np.repeat(["a", "a", "b", "b", "rare"], 20)
    states = States({"kind": kind}, np.r_[np.arange(80), np.arange(20) % 9])
    (profile,) = profiles_of(states, values, prediction(values), prediction(np.repeat([2.0, 2, 5, 5, 0], 20)))
    assert profile.categories == ("a", "b")
    assert (profile.value.tolist(), profile.logger.tolist()) == ([2, 10], [2, 5])
    assert profile.is_apart.tolist() == [False, True]


def test_the_gain_changes_sign_where_a_call_starts_to_pay():
    profile = evaluate(shop(400), 0, "call", method=Myopic()).context.gain_profiles[0]
    assert profile.column == "state_need"
    np.testing.assert_allclose(profile.value - profile.logger, (profile.position - 0.3) / 2, atol=0.03)


def test_logged_states_are_valued_with_the_actions_that_led_to_them():
    log, seen = shop().assign(state_step=lambda log: log.step, state_row=np.arange(200)), []
    result = evaluate(log, 0, method=Myopic())
    predict = result.model.predict
    result.model.predict = lambda state, history: seen.append((state, history)) or predict(state)
    assert result.context.value_profiles
    ((state, history),) = seen
    for row, step, actions in zip(
        *result.encoder.decode(state)[["state_row", "state_step"]].T.to_numpy(int), history, strict=True
    ):
        assert actions[: len(actions) - step].isnan().all()
        assert actions[len(actions) - step :, 0].tolist() == list(log.action[row - step : row] == "call")
