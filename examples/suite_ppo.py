"""Score stock PPO on the standard suite. This trains on each of its tasks, for some minutes."""

from stable_baselines3 import PPO

from ctm_baselines import run_suite


def ppo(env, seed):
    """Any algorithm will do, if its result has Stable-Baselines3's `predict`."""
    return PPO("MlpPolicy", env, seed=seed).learn(100_000)


if __name__ == "__main__":
    for each in run_suite(train=ppo, out="runs/suite").scores:
        print(
            f"{each.policy:20} {each.score.mean:.3f} [{each.score.low:.3f}, {each.score.high:.3f}]"
        )
