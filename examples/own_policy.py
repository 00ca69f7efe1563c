"""Put a feedback rule of your own beside the baselines.

From this folder, the same policy is `ctm-gym benchmark spillback --policy own_policy:RampMeter`.
"""

import numpy as np

from ctm_baselines import benchmark
from ctm_gym import CTMEnv


class RampMeter:
    """Close the ramp as the mainline before the merge fills up."""

    def __init__(self, env: CTMEnv) -> None:
        self.open = env.actions.encode()
        self.meter = env.actions.names.index("meter:on_ramp")
        self.detector = env.observations.names.index("volume:weave[1]")

    def predict(self, observation: np.ndarray, *_: object, **__: object) -> tuple[np.ndarray, None]:
        action = np.tile(self.open, (*observation.shape[:-1], 1))
        action[..., self.meter] = np.interp(observation[..., self.detector], [0.1, 0.35], [0, -1])
        return action, None


if __name__ == "__main__":
    policies = {"none": "uncontrolled", "plan": "open-loop-released", "mine": RampMeter}
    results = benchmark("spillback", policies, perturbations=[{"noise": 0.1}], episodes=5)
    for each in results.summaries:
        print(f"{each.policy}: cost {each.cost.mean:.1f} veh·h, regret {each.regret.mean:.1f}")
