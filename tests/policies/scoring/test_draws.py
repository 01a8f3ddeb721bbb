import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch.testing import assert_close

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies import FunctionPolicy, GaussianSmoothing, SquashedGaussian, TargetScorer, attach_target
from mixedac_pl.policies.scoring.draws import draw_actions
from mixedac_pl.policies.scoring.ratios import require_ratios

FAMILIES = [
    lambda s: dist.Normal(s[:, :2].float(), 0.5),
    lambda s: dist.MultivariateNormal(s[:, :2].float(), torch.tensor([[1.0, 0.8], [0.8, 1.0]])),
    lambda s: dist.Independent(dist.Laplace(s[:, :2], 0.5), 1),
    lambda s: dist.TransformedDistribution(dist.Normal(s[:, :2], 0.5), [dist.AffineTransform(0.1, 0.5)]),
    lambda s: SquashedGaussian(s[:, :2], 0.5),
    GaussianSmoothing(lambda s: s[:, :2], 0.5, bounds=(-1, 1)),
    dist.Uniform(-torch.ones(2), torch.ones(2)),
]


@pytest.mark.parametrize("target", FAMILIES)
def test_draws_do_not_depend_on_chunks(make_log, target):
    log = make_log(None, terminal=torch.arange(30) % 2 == 0)
    scorer, whole = TargetScorer(log, target), attach_target(log, target)[0]
    joined = Episodes.concatenate([scorer(log.select(index)) for index in torch.arange(30).split([0, 1, 9, 20])])
    assert whole.target_draws.shape == (120, 4, 2)
    assert_close(joined.target_draws, whole.target_draws)
    assert_close(joined.last_target_draws, whole.last_target_draws)


@pytest.mark.parametrize("target", [*FAMILIES, lambda s: dist.StudentT(9.0, s[:, :2], 0.5)])
def test_draws_at_a_state_that_recurs_follow_the_target(make_log, target):
    log = make_log(None, episodes=500, state=torch.full((2000, 3), 0.3).double())
    episodes, policy = attach_target(log, target)
    torch.manual_seed(0)
    sampled = policy(log.state).sample((4,)).flatten(0, 1)
    for view in (lambda a: a[:, 0], lambda a: a[:, 1], lambda a: a.prod(-1)):
        for draws in episodes.target_draws.unbind(1):
            assert stats.ks_2samp(view(draws), view(sampled)).pvalue > 1e-4


def test_normal_draws_are_opposite_and_one_in_each_quarter():
    state = torch.linspace(-1, 1, 50).double()[:, None]
    noise = draw_actions(lambda s: dist.Normal(s[:, 0], 1), state, 1)[..., 0] - state
    assert_close(noise.mean(1), torch.zeros(50).double())
    assert ((4 * torch.special.ndtr(noise)).floor().sort().values == torch.arange(4)).all()


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (lambda s: s[:, :2] / 2, lambda s: s[:, :2] / 2),
        (lambda s: [float(s[0]), 0.0], lambda s: s[:, :2] * torch.tensor([1, 0])),
        (FunctionPolicy(lambda s: s[:, :2], bounds=(-1, 1)), lambda s: s[:, :2].clamp(-1, 1)),
        (0.5, lambda s: 0 * s[:, :2] + 0.5),
        ([0.5, -1], lambda s: 0 * s[:, :2] + torch.tensor([0.5, -1])),
        ("0.5/-1", lambda s: 0 * s[:, :2] + torch.tensor([0.5, -1])),
    ],
)
def test_actions_are_a_deterministic_policy(make_log, target, expected):
    log = make_log(None, behavior_logprob=torch.zeros(120).double())
    scorer = TargetScorer(log, target)
    episodes = Episodes.concatenate([scorer.select(torch.arange(0)), scorer(log)])
    assert episodes.target_logprob is None
    assert scorer.check() == ()
    assert_close(episodes.target_draws, expected(log.state)[:, None])
    assert_close(episodes.last_target_draws, expected(log.last_state)[:, None])
    assert_close(scorer.policy(log.state).sample(), expected(log.state))
    with pytest.raises(InputError, match="value of the noisy policy"):
        require_ratios(episodes, "pdis")


def test_one_chance_of_two_tells_the_other(make_log):
    episodes, _ = attach_target(make_log(target_logprob=torch.full((120,), 0.25).double().log()))
    assert episodes.target_probs[:2].tolist() == [[0.25, 0.75], [0.75, 0.25]]
    assert set(episodes.last_target_probs.flatten().tolist()) == {0.25, 0.75}


@pytest.mark.parametrize("labels", [("0", "1"), ("0", "1", "2")])
def test_a_chance_of_one_on_every_row_is_doubted(make_log, labels):
    scorer = TargetScorer(log := make_log(labels, target_logprob=torch.zeros(120).double()))
    scorer(log)
    assert [caution.code for caution in scorer.check()] == ["target_is_logger"]
