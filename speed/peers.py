"""The peers of stepping.py. Each gives a function that measures seconds for one unit of work."""

from collections.abc import Callable

import numpy as np
from timing import seconds

from ctm_gym import CTMEnv, Scenario
from ctm_gym.model.cells import build_cells

KILOMETRES = 25


def numpy_step(scenario: Scenario) -> Callable[[], float]:
    """One FIFO step of one road in plain NumPy, checked against the environment."""
    cells = build_cells(scenario)
    road, ratios = cells.road, cells.turning_ratios.table()
    capacity, alpha = cells.capacity.base[road.link], np.ones(cells.count)

    def run() -> np.ndarray:
        volume = cells.initial.copy()
        for step in range(360):
            demand = road.free_rate * volume
            metered, slowed = (
                np.minimum(demand, alpha * capacity),
                np.minimum(alpha * demand, capacity),
            )
            sending = np.where(road.is_source, metered, slowed)
            supply = np.minimum(road.wave_rate * (road.jam_volume - volume), capacity)
            bound = np.bincount(road.turn_to, ratios[step] * sending[road.turn_from], cells.count)
            share = np.minimum(1.0, supply / np.maximum(bound, 1e-300))
            passing = np.ones(cells.count)
            np.minimum.at(
                passing, road.turn_from, np.where(ratios[step] > 0, share[road.turn_to], 1)
            )
            outflow = sending * passing
            volume += np.bincount(road.turn_to, ratios[step] * outflow[road.turn_from], cells.count)
            volume -= outflow
            volume[road.sources] += cells.inflow[step]
        return volume

    env = CTMEnv(scenario, control_interval="1 h")
    env.reset(seed=0)
    env.step(env.actions.encode())
    np.testing.assert_allclose(run(), env.volumes, atol=1e-8)
    return lambda: seconds(run) / 360


def metanet_step() -> Callable[[], float]:
    """One call of sym-metanet's CasADi function, for 63 segments with 20 metered ramps."""
    import sym_metanet as metanet

    metanet.engines.use("casadi", sym_type="SX")
    nodes = [metanet.Node(name=f"n{k}") for k in range(22)]
    network = metanet.Network()
    for k in range(21):
        link = metanet.Link(3, 4, 0.4, 180, 33.5, 102, 1.867, name=f"l{k}")
        network.add_link(nodes[k], link, nodes[k + 1])
        network.add_origin(metanet.MeteredOnRamp(2000 if k else 8000, name=f"o{k}"), nodes[k])
    network.add_destination(metanet.Destination(name="exit"), nodes[-1])
    network.step(T=10 / 3600, tau=18 / 3600, eta=60, kappa=40, delta=0.0122)
    step = metanet.engine.to_function(net=network, T=10 / 3600, compact=2)
    start = np.concatenate([np.full(63, 20.0), np.full(63, 90.0), np.zeros(21)])
    rates, demands = np.ones(21), np.array([4000.0] + [100.0] * 20)

    def run() -> None:
        state = start
        for _ in range(360):
            state = step(state, rates, demands)

    return lambda: seconds(run) / 360


def uxsim_hour() -> Callable[[], float]:
    """UXsim's C++ engine on the road of `timing.corridor`. Only the simulation is timed."""
    import uxsim

    def measure() -> float:
        quiet = {"print_mode": 0, "save_mode": 0, "show_mode": 0}
        world = uxsim.World(deltan=5, tmax=3600, random_seed=0, cpp=True, **quiet)
        road = {"free_flow_speed": 100 / 3.6, "jam_density_per_lane": 0.12}
        for k in range(KILOMETRES + 1):
            world.addNode(f"n{k}", k, 0)
        for k in range(KILOMETRES):
            world.addLink(f"main{k}", f"n{k}", f"n{k + 1}", 1000, number_of_lanes=3, **road)
        world.adddemand("n0", f"n{KILOMETRES}", 0, 3600, 4000 / 3600)
        for k in range(2, KILOMETRES, 3):
            world.addNode(f"town{k}", k, 1)
            world.addLink(f"ramp{k}", f"town{k}", f"n{k}", 300, **road)
            world.adddemand(f"town{k}", f"n{KILOMETRES}", 0, 3600, 1600 / 8 / 3600)
        return seconds(world.exec_simulation)

    return measure
