"""Train one PPO policy that all meters share, on generated freeways, and play it on a test road."""

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from ctm_baselines import benchmark


def layers(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))


class SharedLayers(nn.Module):
    """Runs the same layers on each meter's row. A row's first column is 0 if it is padding."""

    def __init__(self, rows, columns):
        super().__init__()
        self.shape = -1, rows, columns
        self.latent_dim_pi, self.latent_dim_vf = rows, 32
        self.actor, self.critic = layers(columns, 1), layers(columns, 32)

    def forward_actor(self, flat):
        rows = flat.view(self.shape)
        return (0.6 + 0.2 * self.actor(rows)[..., 0]) * rows[..., 0]  # starts nearly open

    def forward_critic(self, flat):
        rows = flat.view(self.shape)
        mask = rows[..., :1]
        return (torch.tanh(self.critic(rows)) * mask).sum(1) / mask.sum(1)

    def forward(self, flat):
        return self.forward_actor(flat), self.forward_critic(flat)


class SharedPolicy(ActorCriticPolicy):
    """Takes each meter's output as the mean of its entry of the action."""

    def _build_mlp_extractor(self):
        self.mlp_extractor = SharedLayers(*self.observation_space.shape)

    def _build(self, lr_schedule):
        super()._build(lr_schedule)
        self.action_net = nn.Identity()


torch.set_num_threads(1)
envs = make_vec_env("ctm_gym:CTM-Freeways-v1", n_envs=8)
settings = {"batch_size": 256, "policy_kwargs": {"log_std_init": -1.0}}
model = PPO(SharedPolicy, envs, seed=0, **settings).learn(200_000)

policies = {"no control": "uncontrolled", "general": "general", "shared ppo": model}
for each in benchmark("freeway:0", policies, episodes=100, hindsight=False).summaries:
    print(f"{each.policy}: {each.cost.mean:.1f} veh-h")
