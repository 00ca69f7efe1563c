"""METANET's traffic: against the sym-metanet package, and by what must always hold."""

from dataclasses import replace

import numpy as np
import pytest
import sym_metanet as peer
from roads import drive, freeway, link, random_action, random_road

from ctm_baselines import simulate, solve
from ctm_gym import CTMEnv, CTMVectorEnv, InputError, load_scenario, save_scenario
from ctm_gym.storage import scenario_keys

HOUR = 3600
CLOSURE = {"link": "main", "start": "5 min", "end": "20 min", "capacity": "0 veh/h"}
HEGYI = {"tau": 18 / HOUR, "eta": 60, "kappa": 40, "delta": 0.0122}


def stream_of(env):
    """Densities in veh/km a lane and speeds in km/h."""
    mover = env._batch._external[0].mover
    count = len(mover._link_of)
    return 1000 * mover._stream.density[:count, 0], 3.6 * mover._stream.speed[:count, 0]


class Peer:
    """A corridor in sym-metanet, in km and h. Each section may begin with a ramp or an exit."""

    def __init__(self, sections, ramps, exits, constants):
        self.engine = peer.engines.use("numpy")
        self.sections, self.exits, self.constants = sections, exits, constants
        nodes = [peer.Node() for _ in range(len(sections) + 1)]
        self.net = net = peer.Network()
        self.origins = {"entry": peer.MainstreamOrigin()}
        net.add_origin(self.origins["entry"], nodes[0])
        net.add_destination(peer.Destination(), nodes[-1])
        self.idle = []
        for k, section in enumerate(sections):
            net.add_link(nodes[k], section, nodes[k + 1])
            if k in ramps:
                self.origins[f"on{k}"] = peer.MeteredOnRamp(ramps[k], "in")
                net.add_origin(self.origins[f"on{k}"], nodes[k])
            if k in exits:
                # It divides traffic only at a node that two links enter, so one stays empty.
                self.idle.append(peer.Link(1, 1, 1, 180, 30, 100, 2))
                net.add_link(peer.Node(), self.idle[-1], nodes[k])
                net.add_link(nodes[k], exits[k], end := peer.Node())
                net.add_destination(peer.Destination(), end)
        self.links = [*sections, *exits.values()]
        self.queues = dict.fromkeys(self.origins, 0.0)

    def start(self, density, speed):
        cuts = np.cumsum([each.N for each in self.links])[:-1]
        parts = zip(np.split(density, cuts), np.split(speed, cuts), strict=True)
        self.states = [{"rho": rho, "v": v} for rho, v in parts]

    def step(self, hours, demands, rates, limits):
        for each in self.idle:
            each.init_vars({"rho": np.zeros(1), "v": np.zeros(1)})
        for k, (each, state) in enumerate(zip(self.links, self.states, strict=True)):
            each.init_vars(state | {"v_ctrl": limits.get(k)})
        for name, origin in self.origins.items():
            values = {"w": self.queues[name], "d": demands[name], "r": rates.get(name)}
            origin.init_vars(values | {"v_ctrl": np.inf})
        for name, origin in self.origins.items():
            self.queues[name] = origin.step_dynamics(self.net, T=hours)["w"]
        self.states = []
        for k, each in enumerate(self.links):
            constants = dict(self.constants)
            if k + 1 < len(self.sections) and self.sections[k + 1].lam > each.lam:
                constants["phi"] = None  # it would speed traffic up where a lane begins
            self.states.append(each.step_dynamics(self.net, T=hours, **constants))
        return [np.concatenate([state[key] for state in self.states]) for key in ("rho", "v")]


def compare(env, other, demands, seed):
    """Hold random controls for a while each, and return the greatest density that was met."""
    rng, densest = np.random.default_rng(seed), 0.0
    for step in range(env.scenario.steps):
        if step % 12 == 0:
            action = np.clip(rng.normal(0.4, 0.8, env.action_space.shape), -1, 1).astype(np.float32)
        levels = dict(zip(env.actions.names, (action.astype(float) + 1) / 2, strict=True))
        rates = {name[6:]: level for name, level in levels.items() if name.startswith("meter")}
        limits = {
            k: 20 + levels[f"speed:{each.name}"] * (each.v_free - 20)
            for k, each in enumerate(other.sections)
            if f"speed:{each.name}" in levels
        }
        env.step(action)
        expected = other.step(env.scenario.time_step / HOUR, demands(step), rates, limits)
        np.testing.assert_allclose(stream_of(env), expected, rtol=0, atol=1e-6)
        queues = [env.volumes[env.cell_names.index(name)] for name in other.queues]
        np.testing.assert_allclose(queues, list(other.queues.values()), rtol=0, atol=1e-6)
        densest = max(densest, expected[0].max())
    return densest


def section(name, segments, lanes, length, critical, speed, exponent, has_sign, share=1.0):
    values = segments, lanes, length, 180, critical, speed, exponent, share, name
    signs = set(range(segments)) if has_sign else None
    return (
        peer.LinkWithVsl(*values, segments_with_vsl=signs, alpha=0.1)
        if signs
        else peer.Link(*values)
    )


def test_hegyi_has_the_states_of_sym_metanet():
    env = CTMEnv("hegyi", simulator="metanet", control_interval="10 s")
    env.reset(seed=0)
    sections = [section(f"s{k}", 1, 2, 1, 33.5, 102, 1.867, k in (3, 4)) for k in range(1, 7)]
    other = Peer(sections, {4: 2000}, {}, HEGYI)
    other.start(np.array([22, 22, 22.5, 24, 30, 32]), np.array([80, 80, 78, 72.5, 66, 62]))
    other.origins["ramp"], other.queues["ramp"] = other.origins.pop("on4"), other.queues.pop("on4")

    def demands(step):
        hours = step / 360
        ramp = np.interp(hours, (0, 0.15, 0.35, 0.5), (500, 1500, 1500, 500))
        return {"entry": np.interp(hours, (2, 2.25), (3500, 1000)), "ramp": ramp}

    assert compare(env, other, demands, seed=0) > 50


# sym-metanet works out a term that it then leaves unused, and that is NaN above the free speed.
@pytest.mark.filterwarnings("ignore:invalid value encountered in power")
@pytest.mark.parametrize("seed", range(8))
def test_a_random_corridor_has_the_states_of_sym_metanet(seed):
    rng = np.random.default_rng(seed)
    constants = HEGYI | {
        "eta": rng.uniform(20, 60),
        "delta": rng.uniform(0, 1),
        "phi": rng.uniform(0, 3),
    }
    shared = {"anticipation": f"{constants['eta']} km2/h", "jam_density": "180 veh/km"}
    shared |= {"merging": constants["delta"], "lane_drop": constants["phi"]}
    sections, ramps, exits, actuators, ratios = [], {}, {}, [], {}
    sources, inflows = [link("entry", "west", "n0", lanes=9)], {"entry": rng.uniform(3000, 4500)}
    for k in range(5):
        kind = rng.choice(["ramp", "exit", "plain"], p=[0.5, 0.3, 0.2]) if k else "plain"
        shape = int(rng.integers(1, 4)), int(rng.integers(2, 4)), rng.uniform(0.7, 1.2)
        diagram = rng.uniform(28, 36), rng.uniform(90, 115), rng.uniform(1.5, 2.5)
        share = rng.uniform(0.7, 0.95) if kind == "exit" else 1.0
        sections.append(section(f"s{k}", *shape, *diagram, k == 1 or rng.random() < 0.3, share))
        if isinstance(sections[-1], peer.LinkWithVsl):
            actuators.append({"speed_limit": f"s{k}", "min_speed": "20 km/h"})
        if kind == "exit":
            exits[k] = section(f"off{k}", 1, 1, 0.8, 30, 70, 2, False, 1 - share)
            ratios[f"s{k - 1}"] = {f"s{k}": share, f"off{k}": 1 - share}
        if kind == "ramp":
            ramps[k], inflows[f"on{k}"] = 2000, rng.uniform(300, 1200)
            sources.append(link(f"on{k}", f"town{k}", f"n{k}", lanes=1))
            actuators.append({"meter": f"on{k}"})

    def described(each, start, end):
        own = {"segment_length": f"{each.L} km", "critical_density": f"{each.rho_crit} veh/km"}
        values = {"length": f"{each.N * each.L} km", "free_flow_speed": f"{each.v_free} km/h"}
        metanet = shared | own | {"exponent": each.a}
        return link(each.name, start, end, lanes=each.lam, metanet=metanet, **values)

    links = [described(each, f"n{k}", f"n{k + 1}") for k, each in enumerate(sections)]
    links += [described(each, f"n{k}", f"exit{k}") for k, each in exits.items()]
    road = freeway(
        *links,
        *sources,
        duration="50 min",
        inflows={name: f"{flow} veh/h" for name, flow in inflows.items()},
        initial_vehicles={each["id"]: rng.uniform(5, 40) for each in links},
        turning_ratios=ratios,
        actuators=actuators,
    )
    env = CTMEnv(road, simulator="metanet")
    env.reset(seed=0)
    other = Peer(sections, ramps, exits, constants)
    other.start(*stream_of(env))
    assert compare(env, other, lambda _: inflows, seed) > 25


def test_no_control_costs_what_the_sources_give():
    assert simulate("hegyi", simulator="metanet").cost == pytest.approx(1438.3, rel=1e-3)
    trajectory = simulate("zhou")
    crossing_the_sources = trajectory.vehicles.entered * 15 / HOUR
    assert trajectory.cost - crossing_the_sources == pytest.approx(309.79, rel=3e-3)
    assert solve("zhou").optimum == pytest.approx(trajectory.cost, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*cannot reach", "ignore:.*diagram")
@pytest.mark.parametrize("seed", range(12))
def test_no_vehicle_is_lost_or_made_on_any_network(seed):
    routing = "controlled" if seed % 2 else "fixed"
    perturbation = {"noise": 0.3, "capacity": (0.6, 1), "speed": (0.8, 1), "initial": 3}
    env = CTMEnv(
        random_road(seed, 1), routing=routing, perturbation=perturbation, simulator="metanet"
    )
    rng, ended = np.random.default_rng(seed), False
    env.reset(seed=seed)
    while not ended:
        before = env.volumes
        observation, _, ended, _, info = env.step(random_action(env, rng))
        assert env.volumes.sum() == pytest.approx(before.sum() + info["entered"] - info["exited"])
        assert min(env.volumes.min(), env.outflows.min()) >= 0
        assert observation in env.observation_space
        assert 0 < info["congestion_factor"] <= 1
        assert info["cost"] == pytest.approx(before.sum() * 10 / HOUR)


def steady_flow(road, **options):
    """The veh/h that leave in the last step, under no control."""
    env, ended = CTMEnv(road, simulator="metanet", **options), False
    env.reset(seed=0)
    while not ended:
        *_, ended, _, info = env.step(env.actions.encode())
    return info["exited"] * HOUR / env.scenario.time_step


def straight(**keys):
    links = link("in", "a", "b", lanes=4), link("main", "b", "c", length="3 km")
    return freeway(*links, duration="2 h", inflows={"in": "7000 veh/h"}, **keys)


@pytest.mark.parametrize("factors", [{}, {"mainline_capacity": 0.8}, {"speed": 0.8}])
def test_a_derived_link_carries_its_capacity(factors):
    expected = 4000 * factors.get("mainline_capacity", 1)
    assert steady_flow(straight(), perturbation=factors) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("capacity", [0, 1500])
def test_a_closure_lets_no_more_pass_than_it_leaves(capacity):
    change = {"link": "works", "start": "10 min", "end": "2 h", "capacity": f"{capacity} veh/h"}
    road = straight(capacity_changes=[change])
    road["links"].append(link("works", "c", "d", length="300 m"))
    assert 0.7 * capacity <= steady_flow(road) <= capacity + 1e-6


def test_advice_sends_the_drivers_who_follow_it():
    links = link("in", "a", "b"), link("main", "b", "c"), link("x", "c", "d"), link("y", "c", "d")
    keys = {"turning_ratios": {"main": {"x": 0.8, "y": 0.2}}, "inflows": {"in": "1800 veh/h"}}
    road = freeway(*links, **keys, actuators=[{"junction": "c", "compliance": 0.5}])
    env = CTMEnv(road, simulator="metanet")
    env.reset(seed=0)
    for _ in range(80):
        env.step(env.actions.encode(turning_ratios=[0, 1]))
    flows = dict(zip(env.cell_names, env.outflows * 360, strict=True))
    assert (flows["x[3]"], flows["y[3]"]) == pytest.approx((720, 1080), rel=1e-3)


def test_a_queue_adds_no_distance_and_no_free_time():
    road = straight() | {"inflows": {"in": "360 veh/h"}}
    kilometres = simulate(road, simulator="metanet", cost="distance").cost
    assert kilometres == pytest.approx(-720 * 3, rel=0.01)
    assert 0 < simulate(road, simulator="metanet", cost="delay").cost < 0.01 * 720 * 3 / 100


def test_an_episode_is_the_same_in_a_batch_of_any_size():
    options = {"simulator": "metanet", "perturbation": {"incident": (0.3, 0.6)}}
    envs = CTMVectorEnv("CTM-CorridorUncertain-v1", num_envs=300, **options)
    actions = np.random.default_rng(0).uniform(0, 1, (100, *envs.action_space.shape)).astype("f")
    envs.reset(seed=list(range(300)))
    together = [envs.step(action)[0] for action in actions]
    for index in (0, 299):  # which are in different blocks
        env = CTMEnv("CTM-CorridorUncertain-v1", **options)
        env.reset(seed=index)
        alone = [env.step(action[index])[0] for action in actions]
        np.testing.assert_allclose(alone, np.array(together)[:, index], atol=1e-5)


def test_the_default_anticipation_goes_with_a_segments_length():
    road = straight(capacity_changes=[CLOSURE])
    derived = simulate(road, simulator="metanet").cost
    road["links"][1]["metanet"] = {"anticipation": "30 km2/h"}
    assert simulate(road, simulator="metanet").cost == pytest.approx(derived)


def test_a_hidden_capacity_is_that_of_a_file_in_every_episode():
    keys = scenario_keys(load_scenario("merge"))
    for each in keys["links"]:
        if each["id"] not in keys["inflows"]:
            each["lane_capacity"] = f"{0.9 * float(each['lane_capacity'].split()[0])} veh/h"
    hidden = simulate("merge", simulator="metanet", perturbation={"mainline_capacity": 0.9})
    assert hidden.cost == pytest.approx(simulate(keys, simulator="metanet").cost)
    env = CTMEnv("merge", simulator="metanet", perturbation={"speed": (0.7, 1)})
    fresh = CTMEnv("merge", simulator="metanet", perturbation={"speed": (0.7, 1)})
    drive(env, seed=0)
    assert drive(env, seed=1) == drive(fresh, seed=1)


def test_a_jam_that_is_denser_than_the_models_stays_in_the_space():
    road = straight(capacity_changes=[CLOSURE | {"link": "works"}])
    road["links"][1]["lane_jam_density"] = "100 veh/km"
    road["links"].append(link("works", "c", "d"))
    env = CTMEnv(road, simulator="metanet")
    env.reset(seed=0)
    for _ in range(110):
        assert env.step(env.actions.encode())[0] in env.observation_space
    assert stream_of(env)[0].max() > 110


def test_a_queue_can_leave_in_the_first_of_several_steps():
    links = link("in", "a", "b"), link("main", "b", "c", length="300 m")
    run = simulate(freeway(*links, initial_vehicles={"in": 3}), simulator="metanet")
    assert run.outflows[0, run.cell_names.index("in")] == pytest.approx(3)


def test_all_the_time_in_a_queue_is_a_wait():
    run = simulate("hegyi", "pi-alinea", simulator="metanet")
    ramp = run.cell_names.index("ramp")
    wait = 10 * run.volumes[:, ramp].sum() / run.outflows[:, ramp].sum()
    assert run.to_dataframe("ramps")["wait"].item() == pytest.approx(wait, rel=1e-3)


def test_an_unstable_step_is_refused_by_name():
    road = straight()
    road["links"][1]["metanet"] = {"segment_length": "300 m"}
    with pytest.raises(InputError, match=r"unstable on link 'main'.* 300 m .* at most 8.3 s"):
        CTMEnv(road, simulator="metanet")
    assert steady_flow(road | {"time_step": "5 s"}) == pytest.approx(4000, rel=0.01)


def test_strong_anticipation_needs_a_shorter_step():
    road = straight() | {"inflows": {"in": "3600 veh/h"}}
    strong = {"anticipation": "65 km2/h", "density_offset": "13 veh/km"}
    road["links"][1] |= {"length": "6 km", "metanet": strong}
    costs = [simulate(road | {"time_step": f"{T} s"}, simulator="metanet").cost for T in (10, 2)]
    assert costs[0] == pytest.approx(costs[1], rel=0.005)
    strong["segment_length"] = "500 m"
    with pytest.raises(InputError, match=r"unstable on link 'main'.* at most 8.8 s"):
        CTMEnv(road, simulator="metanet")


@pytest.mark.parametrize(
    ("metanet", "message"),
    [
        ({"tau": "18 s"}, "tau"),
        ({"anticipation": 60}, "km2/h"),
        ({"jam_density": "20 veh/km"}, "above its critical density, which is 34.17"),
    ],
)
def test_bad_parameters_are_named(metanet, message):
    road = straight()
    road["links"][1]["metanet"] = metanet
    with pytest.raises(InputError, match=message):
        CTMEnv(road, simulator="metanet")


def test_the_parameters_are_saved_and_leave_the_model_alone(tmp_path):
    road = load_scenario("hegyi")
    save_scenario(road, tmp_path / "copy.yaml")
    assert load_scenario(tmp_path / "copy.yaml") == road
    plain = replace(road, links=tuple(replace(each, metanet=()) for each in road.links))
    assert simulate(plain).cost == simulate(road).cost
