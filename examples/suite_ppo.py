"""Score stock PPO on the standard suite. This trains on each of its tasks, for some minutes."""

from stable_baselines3 import PPO

from ctm_baselines import run_suite


def stock_ppo(env, seed):
    """Any algorithm will do, if its result has Stable-Baselines3's `predict`."""
    return PPO("MlpPolicy", env, seed=seed).learn(50_000)


if __name__ == "__main__":
    print(run_suite(train=stock_ppo, version=2, track="model-free", out="runs/suite"))
