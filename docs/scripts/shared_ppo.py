"""PPO on generated freeways, with one small network that all meters share."""

from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper
from torch import Tensor, nn

from ctm_gym import CTMEnv

NAMES = list(CTMEnv("merge", observation="local").observations.names)
_NEARBY = ["storage", "queue", "usual_demand", "outflow", "ramp_seen", "time_remaining"] + [
    f"{stretch}:{column}"
    for stretch in ("ahead0", "ahead1", "ahead2", "ahead3")
    for column in ("peak_load", "capacity_drop", "drop_density", "drop_load")
]
_ENVIRONMENTS = 32

# The best of 12 trials by ppo_search.py. The first four are explained below; the rest are PPO's.
SETTINGS: dict[str, Any] = {
    "copies": 4,
    "inputs": "all",
    "start": 1.2,
    "gain": 0.5,
    "log_std": -0.7,
    "learning_rate": 0.01,
    "batch_size": 512,
    "n_epochs": 8,
    "gamma": 0.997,
    "gae_lambda": 0.97,
}


class SameEpisodes(VecEnvWrapper):
    """Plays each episode in several `copies`, and rewards each copy for beating the others.

    That takes out what the road and the demand add to the reward, which dwarfs an action's part.
    """

    def __init__(self, copies: int) -> None:
        makers = [lambda: gymnasium.make("ctm_gym:CTM-Freeways-v1")] * _ENVIRONMENTS
        self._plain = DummyVecEnv(makers)
        super().__init__(self._plain)
        self._copies, self._mean_square = copies, 0.0

    def seed(self, seed: int | None = None) -> list[None]:
        for index, env in enumerate(self._plain.envs):
            env.unwrapped.np_random = np.random.default_rng([seed or 0, index // self._copies])
        return [None] * self.num_envs

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = self.venv.step_wait()
        grouped = rewards.reshape(-1, self._copies)
        ahead = (grouped - grouped.mean(axis=1, keepdims=True)).ravel()
        square = np.mean(ahead**2) + 1e-12
        self._mean_square = 0.999 * (self._mean_square or square) + 0.001 * square
        scaled = (ahead / np.sqrt(self._mean_square)).clip(-10, 10)
        return observations, 0.1 * scaled, ended, infos


class SharedLayers(nn.Module):
    """Runs the same layers on each meter's row.

    Args:
        inputs: "all" columns, or the "nearby" ones.
        start: the rate before any learning, over the ramp's usual demand.
        gain: what an output of 1 adds to that.
    """

    def __init__(self, rows: int, inputs: str, start: float, gain: float) -> None:
        super().__init__()
        self._shape, self._start, self._gain = (-1, rows, len(NAMES)), start, gain
        self._inputs = [NAMES.index(name) for name in (NAMES if inputs == "all" else _NEARBY)]
        self.latent_dim_pi, self.latent_dim_vf = rows, 1
        self.actor, self.critic = (
            nn.Sequential(nn.Linear(len(self._inputs), 32), nn.Tanh(), nn.Linear(32, 1))
            for _ in range(2)
        )

    def _on_meters(self, layers: nn.Module, flat: Tensor) -> Tensor:
        rows = flat.view(self._shape)
        is_meter = rows[..., NAMES.index("is_meter")] > 0
        outputs = layers(rows[is_meter][:, self._inputs])
        return torch.zeros(is_meter.shape).masked_scatter(is_meter, outputs)

    def forward_actor(self, flat: Tensor) -> Tensor:
        rows = flat.view(self._shape)
        least, demand = (rows[..., NAMES.index(name)] for name in ("least", "usual_demand"))
        rate = demand * (self._start + self._gain * self._on_meters(self.actor, flat))
        return 2 * (rate - least) / (1 - least).clamp(min=0.01) - 1

    def forward_critic(self, flat: Tensor) -> Tensor:
        return self._on_meters(self.critic, flat).sum(1, keepdim=True)

    def forward(self, flat: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(flat), self.forward_critic(flat)


class SharedPolicy(ActorCriticPolicy):
    """Takes each meter's output as the mean of its entry of the action."""

    def __init__(self, *arguments: Any, layers: dict[str, Any], **options: Any) -> None:
        self._layers = layers
        super().__init__(*arguments, **options)

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor: Any = SharedLayers(self.action_space.shape[0], **self._layers)

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        nn.init.zeros_(self.mlp_extractor.actor[-1].weight)


def train_shared_ppo(seed: int, steps: int = 995_000, settings: dict[str, Any] = SETTINGS) -> PPO:
    """Train within the suite's budget. The learning rate falls to zero."""
    torch.set_num_threads(1)
    options = dict(settings)
    envs = SameEpisodes(options.pop("copies"))
    layers = {name: options.pop(name) for name in ("inputs", "start", "gain")}
    policy = {"layers": layers, "log_std_init": options.pop("log_std")}
    rate = options.pop("learning_rate")
    model = PPO(
        SharedPolicy,
        envs,
        lambda remaining: rate * max(remaining, 0),
        n_steps=128,
        policy_kwargs=policy,
        seed=seed,
        **options,
    )
    return model.learn(steps)
