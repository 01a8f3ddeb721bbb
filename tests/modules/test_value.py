from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch import nn

from mixedac_pl import InputError
from mixedac_pl.callbacks import AlphaSelection, EvaluationMetrics, SelfNormalizedRatios
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.functional import moment_loss
from mixedac_pl.modules import AdamWSolver, CenteredResidual, ConditionalMeanModule, MixedACValueModule, RandomFeatures
from mixedac_pl.modules.training.runner import StageRunner
from tests.chains import GAMMA, Chain, literal_loss, literal_scores, literal_terms

Published = partial(MixedACValueModule, published=True)
STATES = torch.eye(4, dtype=torch.float64)


def plain_trainer(**options):
    return Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False, **options)


def split_of(data, name):
    return data.source.select(torch.isin(data.source.group, data.groups(name)).nonzero()[:, 0])


@pytest.mark.parametrize("limit", [None, 3])
def test_loss_and_scores_equal_the_literal_loops(limit):
    log = Chain(ending=0.3).record(36, 6)
    assert log.terminal.any()
    assert (log.length == 1).any()
    data = InMemoryDataModule(log, validation=True, tuples_per_episode=limit, chunk_steps=10)
    features, selection = RandomFeatures(fourier=3, tanh=2), AlphaSelection()
    critic = ConditionalMeanModule(features, hidden=4)
    plain_trainer(max_epochs=3).fit(critic, data)
    value = Published(features, GAMMA, [0, 0.4, 1], critic, ridge=0.01, solver=AdamWSolver(iterations=40))
    plain_trainer(callbacks=[SelfNormalizedRatios(), selection]).fit(value, data)

    @torch.no_grad()
    def z(state):
        phi = features(state[None])
        first, second = critic.predictor(phi)[0].chunk(2)
        return torch.cat([phi[0], GAMMA * first, GAMMA**2 * second])

    losses, scores = moment_loss(value.moments.at(value.theta), value.theta, 0.01), []
    for alpha, theta, loss in zip(value.alphas, value.theta, losses, strict=True):
        fit, val = (
            literal_terms(split_of(data, name), lambda s, theta=theta: features(s[None])[0] @ theta, z, GAMMA, limit)
            for name in ("fit", "val")
        )
        assert float(loss) == pytest.approx(literal_loss(*fit, alpha, theta, 0.01), rel=1e-10)
        scores.append(literal_scores(*val, alpha))
    found = torch.stack([selection.scores("critic_scaled"), selection.scores("studentized")], 1)
    np.testing.assert_allclose(found, scores, rtol=1e-8)
    assert int(value.selected) == np.argmin(scores, 0)[0]


def fitted(log, **settings):
    value, data = Published(nn.Identity(), GAMMA, **settings), InMemoryDataModule(log)
    value.at_once = True
    StageRunner().fit("value", value, data, [SelfNormalizedRatios()])
    return value


def test_adamw_converges_to_the_exact_solution():
    log = Chain().record(100, 10)
    exact = fitted(log, ridge=1e-3, solver="exact").theta
    torch.testing.assert_close(fitted(log, ridge=1e-3, solver=AdamWSolver(0.02, 3000)).theta, exact, atol=2e-3, rtol=0)
    assert exact.abs().min() > 0.5


def test_the_grid_takes_the_steps_of_adamw_with_autograd_on_each_alpha_alone():
    value = fitted(Chain().record(50, 10), ridge=0.1, solver=AdamWSolver(iterations=60))
    for a, b, found in zip(*value.moments, value.theta, strict=True):
        theta = torch.zeros(4, dtype=torch.float64, requires_grad=True)
        optimizer = torch.optim.AdamW([theta], lr=0.005, weight_decay=0)
        for _ in range(60):
            optimizer.zero_grad()
            ((b - a @ theta).square().sum() + 0.1 * theta.square().sum()).backward()
            optimizer.step()
        torch.testing.assert_close(found, theta.detach())


def stepped(kind=MixedACValueModule, module=None, ckpt_path=None, callbacks=(), **options):
    module = module or kind(nn.Identity(), GAMMA, ridge=0.1, solver=AdamWSolver(iterations=30), published=True)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = Trainer(accelerator="cpu", callbacks=[SelfNormalizedRatios(), *callbacks], **quiet | options)
    trainer.fit(module, InMemoryDataModule(Chain().record(50, 10), chunk_steps=100), ckpt_path=ckpt_path)
    return module, trainer


def test_the_trainers_adamw_takes_the_solvers_steps_from_zero_in_every_fit():
    value, trainer = stepped()
    assert (type(trainer.optimizers[0]), trainer.global_step) == (torch.optim.AdamW, 30)
    assert trainer.optimizers[0].param_groups[0]["params"][0] is value.theta
    solved = fitted(Chain().record(50, 10), ridge=0.1, solver=AdamWSolver(iterations=30))
    torch.testing.assert_close(value.theta, solved.theta, rtol=1e-10, atol=0)
    torch.testing.assert_close(stepped(module=value, min_epochs=2)[0].theta, solved.theta, rtol=1e-10, atol=0)
    assert not value(STATES).requires_grad


def test_clipping_and_a_scheduler_act_on_the_value_module():
    class Halting(MixedACValueModule):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: float(step < 7))
            return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    assert torch.equal(stepped(Halting)[0].theta, stepped(max_steps=7)[0].theta)
    norms = []
    measure = LambdaCallback(on_train_batch_end=lambda _, module, *__: norms.append(float(module.theta.grad.norm())))
    stepped(callbacks=[measure], gradient_clip_val=1e-3)
    assert norms == pytest.approx([1e-3] * 30, rel=1e-3)


@pytest.mark.parametrize("name", ["step=10", "step=30"])
def test_the_value_module_goes_on_from_a_checkpoint_to_the_same_coefficients(tmp_path, name):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=10, save_top_k=-1)
    whole, _ = stepped(callbacks=[saver], enable_checkpointing=True)
    assert torch.equal(stepped(ckpt_path=tmp_path / f"{name}.ckpt")[0].theta, whole.theta)


def test_a_plain_loader_of_tuples_gives_the_same_fit_and_the_critic_can_still_train():
    data = InMemoryDataModule(Chain().record(50, 10), chunk_steps=100)
    critic = ConditionalMeanModule(nn.Identity(), hidden=3)
    critic.prepare(data)
    first, second = (Published(nn.Identity(), GAMMA, critic=critic, solver=AdamWSolver(0.01, 9)) for _ in "ab")
    plain_trainer().fit(first, data)
    plain_trainer().fit(second, data.tuples("fit"))
    torch.testing.assert_close(first.theta, second.theta)
    assert all(part.requires_grad for part in critic.predictor.parameters())


@pytest.mark.parametrize("ending", [0.0, 0.3])
@pytest.mark.parametrize("options", [{}, {"residual": CenteredResidual(), "intercept": True, "whiten": True}])
def test_the_estimate_tends_to_the_exact_value_for_every_alpha(ending, options):
    chain = Chain(ending)
    small, large = (
        (fitted(chain.record(size, 10), ridge=1e-10, solver="exact", **options).values(STATES) - chain.value()[:, None])
        .abs()
        .amax(0)
        for size in (100, 40_000)
    )
    assert (large < small / 3).all()
    assert large.max() < 0.1 * (chain.value() - chain.value(chain.behavior)).abs().min()


def test_a_researcher_can_bring_a_feature_map_and_a_predictor():
    chain, metrics = Chain(), EvaluationMetrics()
    data = InMemoryDataModule(chain.record(4000, 10), query=STATES, reference=chain.value())
    features = nn.Identity()
    critic = ConditionalMeanModule(features, predictor=nn.Linear(4, 8), lr=0.05)
    plain_trainer(max_epochs=120).fit(critic, data)
    one_ahead = torch.tensor(np.einsum("sa,sat->st", chain.behavior, chain.moves))
    torch.testing.assert_close(critic(STATES), torch.stack([one_ahead, one_ahead @ one_ahead], 1), atol=0.04, rtol=0)

    value = Published(features, GAMMA, 0.5, critic, ridge=0, solver="exact")
    trainer = plain_trainer(callbacks=[SelfNormalizedRatios(), metrics])
    trainer.fit(value, data)
    trainer.test(value, data, verbose=False)
    error = value(STATES) - chain.value()
    assert metrics.results["mse"] == pytest.approx(float(error.square().mean()))
    assert metrics.results["j_error"] == pytest.approx(float(error.mean()))
    assert metrics.results["mse"] < 0.05


@pytest.mark.parametrize("settings", [{"alphas": 1.5}, {"alphas": []}, {"gamma": -0.1}, {"ridge": -1.0}])
def test_settings_out_of_range_are_refused(settings):
    with pytest.raises(InputError, match="must lie in"):
        MixedACValueModule(nn.Identity(), **settings)
