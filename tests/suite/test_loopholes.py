"""The roads of suite 2 give no way to a good score but good control."""

import numpy as np
import pytest

from ctm_baselines import benchmark
from ctm_gym import CTMEnv

ROADS = ["commuter", "tunnel", "region"]


@pytest.mark.parametrize("road", [*ROADS, "freeway:3"])
@pytest.mark.parametrize("observation", ["plain", "centred", "local"])
def test_light_traffic_looks_the_same_whatever_the_hidden_capacity(road, observation):
    """Not even meters that are nearly shut show it."""
    seen = []
    for factor in (0.94, 1.0):
        hidden = {"mainline_capacity": factor, "scale": 0.5, "incident": 0}
        env = CTMEnv(road, observation=observation, perturbation=hidden)
        action = env.actions.encode()
        action[[name.startswith("meter:") for name in env.actions.names]] = -0.9
        seen.append([env.reset(seed=1)[0], *(env.step(action)[0] for _ in range(10))])
    assert np.array(seen[0]) == pytest.approx(np.array(seen[1]), abs=1e-6)


def test_advice_cannot_change_where_traffic_leaves():
    """After a short burst of traffic, the road is empty, and each exit has had its share."""
    env, random, totals = CTMEnv("region", control_interval="10 s"), np.random.default_rng(0), []
    exits = [env.cell_names.index(name) for name in ("off1", "off2", "off3", "city[1]")]
    burst = {link.id: [900, 0, 0, 0, 0, 0] for link in env.scenario.links if link.inflow}
    is_advice = [name.startswith("route:") for name in env.actions.names]
    for _ in range(3):
        env.reset(seed=0, options={"inflows": burst})
        action = np.where(is_advice, random.choice([-1.0, 1.0], len(is_advice)), 1.0)
        left, has_ended = 0, False
        while not has_ended:
            has_ended = env.step(action)[2]
            left += env.outflows[exits]
        totals.append(left)
    assert env.volumes.sum() < 1e-3
    assert np.ptp(totals, axis=0) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("road", ROADS)
@pytest.mark.parametrize("last", [1, 5, 20])
def test_holding_vehicles_back_at_the_horizon_gains_nothing(road, last):
    class ShutsAtTheEnd:
        def __init__(self, env):
            self.open, self.decisions = env.actions.encode(), 0
            self.shut = env.actions.encode(0.0)
            self.end = round(env.scenario.duration / env.scenario.control_interval)

        def predict(self, observation, episode_start, **_):
            self.decisions = 1 if episode_start.all() else self.decisions + 1
            return self.shut if self.decisions > self.end - last else self.open, None

    for row in benchmark(road, {"shuts": ShutsAtTheEnd}, episodes=2, hindsight=False).rows:
        assert row.cost >= row.uncontrolled * (1 - 1e-4)
