"""Two rules at once act as each would alone on the same observations."""

import numpy as np
import pytest

from ctm_baselines import make_policy
from ctm_gym import CTMEnv


def test_each_rule_sets_its_own_actuators_and_keeps_its_own_memory():
    env = CTMEnv("hegyi", simulator="metanet")
    names = (
        "hero-mtfc@set_point=0.9@speed_set_point=0.7",
        "hero@set_point=0.9",
        "mtfc@set_point=0.7",
    )
    policies = [make_policy(name, env) for name in names]
    observation, states, played = env.reset(seed=0)[0], [None] * 3, []
    for _ in range(60):
        answers = [
            each.predict(observation, state) for each, state in zip(policies, states, strict=True)
        ]
        (joint, meters, signs), states = zip(*answers, strict=True)
        assert joint == pytest.approx([meters[0], *signs[1:]])
        played.append(joint)
        observation = env.step(joint)[0]
    meter, first_sign, second_sign = np.min(played, axis=0)
    assert meter < 0.5
    # The merge is this road's bottleneck, and traffic needs the last segment to speed up again.
    assert first_sign < 0.5
    assert second_sign == 1
