import numpy as np
import pytest
from roads import drive, episode_cost, link, random_action, random_road, road

from ctm_gym import CTMEnv
from ctm_gym.envs.base import task_of

ROUGH = {"noise": 0.5, "initial": 10, "incident": (0.5, 1), "surge": 1}


def textbook_step(cells, x, alpha, ratios, capacity, inflow):
    """The model's equations with dense matrices, sharing no code with the compiled step."""
    layout = cells.road
    turning = np.zeros((len(x), len(x)))
    turning[cells.road.turn_from, layout.turn_to] = ratios
    demand = layout.free_rate * x
    sent = np.where(
        layout.is_source, np.minimum(demand, alpha * capacity), np.minimum(alpha * demand, capacity)
    )
    supply = np.minimum(layout.wave_rate * (layout.jam_volume - x), capacity).clip(0)
    bound = sent @ turning
    share = np.array([s / b if b > s else 1 for s, b in zip(supply, bound, strict=True)])
    outflow = sent * np.where(turning > 0, share, 1).min(axis=1)
    after = x - outflow + outflow @ turning
    after[layout.sources] += inflow
    return after


@pytest.mark.parametrize("seed", range(30))
def test_random_traffic_follows_the_equations_and_is_conserved_and_bounded(seed):
    routing = "controlled" if seed % 2 else "fixed"
    env = CTMEnv(random_road(seed, exits=seed % 2), routing=routing, perturbation=ROUGH)
    task, rng = task_of(env), np.random.default_rng(seed)
    cells, conditions = task.cells, task.conditions(seed)
    limited = ~cells.road.is_source
    env.reset(seed=seed)
    for step in range(cells.steps):
        before, action = env.volumes, random_action(env, rng)
        alpha, routes = env.actions.decode(action, step)
        ratios = cells.turning_ratios.at(step)
        ratios[env.actions.turns] = routes
        capacity = conditions.capacity[step, cells.road.link]
        expected = textbook_step(cells, before, alpha, ratios, capacity, conditions.inflow[step])
        observation, _, _, _, info = env.step(action)
        after = env.volumes
        assert after == pytest.approx(expected, abs=1e-10)
        assert after.sum() == pytest.approx(before.sum() + info["entered"] - info["exited"], 1e-12)
        assert after.min() >= 0
        assert np.all(after[limited] <= cells.road.jam_volume[limited] * (1 + 1e-14))
        assert observation in env.observation_space


@pytest.mark.parametrize(("upstream", "downstream"), [(20, 130), (20, 70), (10, 70)])
def test_a_shock_moves_at_the_rankine_hugoniot_speed(upstream, downstream):
    def flow(density):  # veh/h at veh/km
        return min(72 * density, 1800, 18 * (150 - density))

    links = [
        link("in", "a", "b"),
        link("light", "b", "c", length="20 km"),
        link("dense", "c", "d", length="20 km"),
        link("neck", "d", "e", lane_capacity=f"{flow(downstream)} veh/h"),
    ]
    vehicles = {"in": upstream / 5, "light": upstream * 20, "dense": downstream * 20}
    inflows = {"in": f"{flow(upstream)} veh/h"}
    env = CTMEnv(road(*links, duration="1 h", inflows=inflows, initial_vehicles=vehicles))
    drive(env)
    density = env.volumes[1:-1] / 0.2
    front = 0.2 * np.argmax(density > (upstream + downstream) / 2) - 20
    speed = (flow(downstream) - flow(upstream)) / (downstream - upstream)
    assert front == pytest.approx(speed, abs=0.2)  # km in the hour, to within a cell
    assert np.sum((density > upstream + 1) & (density < downstream - 1)) < 12


def test_a_merge_shares_its_supply_in_proportion_to_demand():
    links = link("a", "x", "m"), link("b", "y", "m"), link("main", "m", "z")
    env = CTMEnv(road(*links, duration="10 s", initial_vehicles={"a": 4, "b": 2, "main": 18}))
    drive(env)
    assert env.outflows == pytest.approx([2, 1, 5])


@pytest.mark.parametrize(("ratios", "outflow"), [({"on": 0.99, "off": 0.01}, 0), ({"on": 1}, 4)])
def test_a_closed_turn_stops_a_diverge_only_if_someone_takes_it(ratios, outflow):
    scenario = road(
        *(link("in", "a", "b"), link("on", "b", "c"), link("off", "b", "d")),
        duration="10 s",
        turning_ratios={"in": ratios},
        initial_vehicles={"in": 4},
        capacity_changes=[{"link": "off", "start": "0 s", "end": "1 h", "capacity": "0 veh/h"}],
    )
    env = CTMEnv(scenario)
    drive(env)
    assert env.outflows[0] == outflow


def test_a_closed_ring_keeps_its_vehicles():
    ring = link("north", "a", "b", length="1 km"), link("south", "b", "a", length="1 km")
    env = CTMEnv(road(*ring, initial_vehicles={"north": 100}), cost="volume")
    assert episode_cost(env) == pytest.approx(100 * 20)


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        ("travel_time", 60 / 3600),
        ("delay", 0),
        ("distance", -1.2),
        ("volume", 6),
        ("quadratic", 18),
    ],
)
def test_the_costs_of_three_vehicles_that_cross_two_cells_freely(cost, expected):
    env = CTMEnv(road(initial_vehicles={"in": 3}), cost=cost)
    assert episode_cost(env) == pytest.approx(expected, abs=1e-15)
