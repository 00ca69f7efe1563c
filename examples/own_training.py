"""Train with Stable-Baselines3 directly, and benchmark the model as it is."""

import torch
from stable_baselines3 import PPO

from ctm_baselines import CTMVecEnv, benchmark

envs = CTMVecEnv("como", num_envs=128, routing="controlled", perturbation={"scale": (0.8, 1.2)})
settings = {"n_steps": 25, "batch_size": 800, "n_epochs": 5, "gamma": 1.0, "learning_rate": 1e-3}
model = PPO("MlpPolicy", envs, policy_kwargs={"log_std_init": -1}, seed=0, **settings)

# Start with every control open: the centre of the action space would halve every speed.
with torch.no_grad():
    model.policy.action_net.bias[:] = torch.from_numpy(envs.actions.encode(1.0, 0.5))
model.learn(30_000)

policies = {"none": "uncontrolled", "ppo": model}
levels = [{"scale": 0.9}, {"scale": 1.1}]
results = benchmark("como", policies, routing="controlled", perturbations=levels, episodes=1)
for row in results.rows:
    print(f"{row.perturbation} {row.policy}: {row.cost:.3f} veh·h, best {row.hindsight:.3f}")
