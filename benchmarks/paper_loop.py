"""The paper's method against a plain PyTorch loop of its recipe, both in float64."""

from collections.abc import Iterator
from functools import partial

import torch
from common import Line, cpu_seconds
from torch import Tensor, nn

from mixedac_pl import Episodes, MixedAC
from mixedac_pl.callbacks import SelfNormalizedRatios
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.envs import make_problem
from mixedac_pl.modules import RandomFeatures
from mixedac_pl.modules.training.runner import StageRunner

# 345 episodes of 58 tuples are 20,010 tuples. The other settings are the paper's for Env I.
EPISODES, TUPLES, GAMMA, RIDGE, ALPHAS = 345, 58, 0.9, 10.0, (0, 0.25, 0.5, 0.75, 1)


def windows(values: Tensor, episodes: Tensor) -> list[Tensor]:
    """Each tuple's values at its three steps."""
    values = values.unflatten(0, (EPISODES, -1))[episodes]
    return [values[:, shift : shift + TUPLES].flatten(0, 1) for shift in range(3)]


def plain_critic(log: Episodes, features: nn.Module, episodes: Tensor) -> nn.Module:
    """100 full-batch epochs of Adam on the future features."""
    now, *ahead = windows(features(log.state), episodes)
    size, wanted = now.shape[1], torch.cat(ahead, 1)
    network = nn.Sequential(nn.Linear(size, 32), nn.ReLU(), nn.Linear(32, 2 * size)).double()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01, weight_decay=1e-5)
    for _ in range(100):
        optimizer.zero_grad()
        nn.functional.mse_loss(network(now), wanted).backward()
        optimizer.step()
    return network


def plain_values(log: Episodes, features: nn.Module, critic: nn.Module, episodes: Tensor) -> Tensor:
    """1,000 iterations of AdamW for each alpha."""
    phi, phi_1, phi_2 = windows(features(log.state), episodes)
    reward, reward_1, _ = windows(log.reward, episodes)
    rho, rho_1, _ = windows((log.target_logprob - log.behavior_logprob).exp(), episodes)
    rho, pair = rho / rho.mean(), rho * rho_1 / (rho * rho_1).mean()
    with torch.no_grad():
        m_1, m_2 = critic(phi).chunk(2, 1)
    z, found = torch.cat([phi, GAMMA * m_1, GAMMA**2 * m_2], 1), []
    for alpha in ALPHAS:
        theta = torch.zeros(phi.shape[1], dtype=torch.float64, requires_grad=True)
        optimizer = torch.optim.AdamW([theta], lr=0.005, weight_decay=0)
        for _ in range(1000):
            optimizer.zero_grad()
            value = phi @ theta
            one = rho * (reward + GAMMA * (phi_1 @ theta)) - value
            two = rho * reward + GAMMA * pair * (reward_1 + GAMMA * (phi_2 @ theta)) - value
            moment = ((1 - alpha) * one + alpha * two) @ z / len(z)
            (moment.square().sum() + RIDGE * theta.square().sum()).backward()
            optimizer.step()
        found.append(theta.detach())
    return torch.stack(found)


def measure() -> Iterator[Line]:
    """The loop's value stage runs on our critic, and must find our AdamW coefficients."""
    log, runner, ours = make_problem("env1").record(EPISODES), StageRunner(), {}
    for solver in ("exact", "exact", "adamw"):  # The first round warms up.
        features = RandomFeatures(64, 32, 5, standardize=False)
        model = MixedAC(GAMMA, features, ridge=RIDGE, solver=solver, selection=None, published=True)
        data = InMemoryDataModule(log, tuples_per_episode=TUPLES)
        overall, _ = cpu_seconds(partial(model.run_stages, runner, data))
        value, _ = cpu_seconds(partial(runner.fit, "value", model.value, data, [SelfNormalizedRatios()]))
        ours[solver] = overall, value
    critic_seconds, _ = cpu_seconds(lambda: plain_critic(log, model.features, data.groups("critic")))
    value_seconds, theta = cpu_seconds(
        lambda: plain_values(log, model.features, model.critic.predictor, data.groups("fit"))
    )
    torch.testing.assert_close(model.value.theta, theta, atol=2e-3, rtol=0)
    for work, mine, plain in (
        ("exact solver, all stages", ours["exact"][0], critic_seconds + value_seconds),
        ("exact solver, value stage", ours["exact"][1], value_seconds),
        ("AdamW, all stages", ours["adamw"][0], critic_seconds + value_seconds),
    ):
        name = f"the paper's method on 20,000 tuples against a plain loop: {work}"
        yield Line(name, f"{mine:.2f} s", f"{plain:.1f} s", f"{plain / mine:.1f} times faster")
