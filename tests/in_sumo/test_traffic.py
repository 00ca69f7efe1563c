"""Short, real episodes in SUMO, held against the model, SUMO's own output and facts of traffic."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from defusedxml import ElementTree
from roads import freeway, link

from ctm_gym import CTMEnv, load_scenario
from ctm_gym.simulators import choose_simulator
from ctm_gym.sumo import write_sumo_files
from ctm_gym.sumo.files import SumoEpisode
from ctm_gym.sumo.process import sumo_home
from ctm_gym.task import build_task


def drive(env, action=None, seed=0, options=None):
    """Play an episode, and return its totals and each model step's last outflows."""
    observation, _ = env.reset(seed=seed, options=options)
    present, totals, outflows, done = env.volumes.sum(), np.zeros(3), [], False
    while not done:
        assert observation in env.observation_space
        observation, _, done, _, info = env.step(env.actions.encode() if action is None else action)
        totals += info["cost"], info["entered"], info["exited"]
        assert env.volumes.sum() == pytest.approx(present + totals[1] - totals[2], abs=1e-6)
        outflows.append(env.outflows)
    return totals, dict(zip(env.cell_names, np.transpose(outflows), strict=True))


def flow(outflows):
    """The mean of the later outflows, in veh/h."""
    return outflows[len(outflows) // 3 :].mean() * 360


def random_freeway(seed):
    """Lanes that begin and end, and ramps that join, leave, or do both at one node."""
    rng, links, inflows, ratios = np.random.default_rng(seed), [], {"in": "900 veh/h"}, {}
    links.append(link("in", "start", "n0", length="300 m", lanes=2))
    for k in range(4):
        lanes, length = int(rng.integers(2, 5)), f"{rng.integers(300, 1200)} m"
        before, feeding = links[-1]["id"], []
        ramp = {"lanes": int(rng.integers(1, 3)), "free_flow_speed": "60 km/h", "length": "300 m"}
        if rng.random() < 0.6:
            links.append(link(f"on {k}", f"town {k}", f"n{k}", lane_capacity="900 veh/h", **ramp))
            inflows[f"on {k}"], feeding = f"{rng.integers(100, 400)} veh/h", [f"on {k}"]
        if rng.random() < 0.6:
            links.append(link(f"off <{k}>", f"n{k}", f"exit {k}", **ramp))
            ratios[before] = {f"off <{k}>": 0.2, f"main{k}": 0.8}
            ratios |= {
                name: {f"off <{k}>": k % 2 / 10, f"main{k}": 1 - k % 2 / 10} for name in feeding
            }
        links.append(link(f"main{k}", f"n{k}", f"n{k + 1}", length=length, lanes=lanes))
    initial = {each["id"]: 3 for each in links}
    return freeway(*links, inflows=inflows, turning_ratios=ratios, initial_vehicles=initial)


@pytest.mark.parametrize(
    "name", ["merge", "corridor", "work-zone", "detour", "spillback", 0, 1, 2, 3]
)
def test_light_traffic_agrees_with_the_model(name):
    road = (
        random_freeway(name)
        if isinstance(name, int)
        else replace(load_scenario(name), duration=900.0)
    )
    light = {"scale": 1 if isinstance(name, int) else 0.4, "noise": 0.1}
    (cost, entered, _), _ = drive(CTMEnv(road, perturbation=light), seed=3)
    (sumo_cost, sumo_entered, _), _ = drive(
        CTMEnv(road, perturbation=light, simulator="sumo"), seed=3
    )
    assert sumo_entered == pytest.approx(entered, rel=0.01)
    assert sumo_cost == pytest.approx(cost, rel=0.15)


def test_sumos_own_program_gives_the_exported_episode_the_same_vehicles_and_hours(tmp_path):
    road = replace(load_scenario("work-zone"), duration=600.0)
    task = build_task(road, perturbation={"scale": 1.8})  # more than can be inserted at once
    configuration = write_sumo_files(task, 4, choose_simulator("sumo"), tmp_path / "out", False)
    summary = tmp_path / "summary.xml"
    command = [sumo_home() / "bin/sumo", "-c", configuration, "--summary-output", summary]
    command += ["--collision.action", "warn", "--collision.mingap-factor", "0"]
    subprocess.run(command, check=True, capture_output=True)
    steps = [each.attrib for each in ElementTree.parse(summary).getroot().iter("step")]
    present = np.array([int(each["running"]) + int(each["waiting"]) for each in steps])
    (cost, _, exited), _ = drive(CTMEnv(task, simulator="sumo"), seed=4)
    assert exited == int(steps[-1]["arrived"])
    assert cost == pytest.approx(present[:-1:10].sum() / 360, rel=1e-3)
    assert steps[-1]["teleports"] == steps[-1]["collisions"] == "0"


RAMP = freeway(
    link("in", "a", "b", length="300 m"),
    link(
        "ramp", "town", "b", length="400 m", lane_capacity="1000 veh/h", free_flow_speed="60 km/h"
    ),
    link("main", "b", "c", length="600 m"),
    inflows={"in": "500 veh/h", "ramp": "2400 veh/h"},
    actuators=[{"meter": "ramp", "min_rate": "240 veh/h"}],
    duration="20 min",
)


@pytest.mark.parametrize("rate", [240, 700, 1500, 2000])
def test_a_meter_holds_its_rate_and_those_who_wait_count_as_queued(rate):
    env = CTMEnv(RAMP, simulator="sumo")
    _, outflows = drive(env, env.actions.encode((rate - 240) / 1760))
    assert flow(outflows["ramp"]) == pytest.approx(rate, rel=0.03)
    assert env.volumes[env.cell_names.index("ramp")] == 800 - outflows["ramp"].sum()


def test_a_meter_on_one_lane_reaches_its_highest_rate():
    entry, ramp, main = RAMP["links"]
    road = RAMP | {"links": [entry, ramp | {"lanes": 1, "lane_capacity": "2000 veh/h"}, main]}
    assert flow(drive(CTMEnv(road, simulator="sumo"))[1]["ramp"]) == pytest.approx(2000, rel=0.03)


def test_a_speed_limit_sets_the_speed():
    limit = [{"speed_limit": "main", "min_speed": "40 km/h"}]
    road = freeway(inflows={"in": "600 veh/h"}, actuators=limit)
    env = CTMEnv(road, simulator="sumo", drivers={"sigma": 0, "speedDev": 0})
    (slow, _, passed), _ = drive(env, env.actions.encode(1 / 6))
    (fast, _, _), _ = drive(env)
    assert (slow - fast) / passed == pytest.approx(1.2 / 50 - 1.2 / 100, rel=0.1)


@pytest.mark.parametrize("capacity", [0, 1200])
def test_a_change_of_capacity_limits_the_flow_while_it_lasts(capacity):
    change = {"link": "main", "start": "100 s", "end": "600 s", "capacity": f"{capacity} veh/h"}
    road = freeway(inflows={"in": "2400 veh/h"}, capacity_changes=[change])
    _, outflows = drive(CTMEnv(road, simulator="sumo"))
    assert outflows["main[1]"][20:60].mean() * 360 == pytest.approx(capacity, rel=0.05)
    assert outflows["main[1]"][65:].mean() * 360 > 2800


def test_less_capacity_in_the_file_or_in_hiding_lowers_the_discharge_roughly_in_proportion():
    def discharge(lane_capacity, hidden):
        links = (
            link("in", "a", "b", length="300 m", lanes=1, lane_capacity="2400 veh/h"),
            link("main", "b", "c", length="900 m", lanes=1),
            link("neck", "c", "d", length="600 m", lanes=1, lane_capacity=f"{lane_capacity} veh/h"),
        )
        road = freeway(
            *links,
            inflows={"in": "2400 veh/h"},
            initial_vehicles={"main": 60},
            actuators=[{"speed_limit": "main"}],
        )
        env = CTMEnv(road, simulator="sumo", perturbation={"capacity": hidden})
        return flow(drive(env)[1]["neck[1]"])

    usual = discharge(2000, 1)
    assert discharge(1400, 1) / usual == pytest.approx(0.7, abs=0.13)
    assert discharge(2000, 0.7) / usual == pytest.approx(0.7, abs=0.13)


FORK = freeway(
    link("in", "a", "b", length="300 m"),
    link("main", "b", "c", length="900 m"),
    link("on", "c", "d", length="300 m"),
    link("off", "c", "e", length="300 m", lanes=1),
    inflows={"in": "2000 veh/h"},
    turning_ratios={"main": {"on": 0.9, "off": 0.1}},
)


def test_the_compliant_share_of_drivers_follows_advice():
    env = CTMEnv(FORK | {"actuators": [{"junction": "c", "compliance": 0.5}]}, simulator="sumo")
    for advice, share in ((None, 0.1), ([0, 1], 0.55), ([1, 0], 0.05)):
        _, outflows = drive(env, env.actions.encode(turning_ratios=advice))
        found = outflows["off"].sum() / (outflows["off"] + outflows["on"]).sum()
        assert found == pytest.approx(share, abs=3 * (share * (1 - share) / 480) ** 0.5)


def test_turning_ratios_hold_at_the_time_when_drivers_reach_the_diverge():
    ratios = {
        way: {"every": "400 s", "values": values}
        for way, values in (("on", [1, 0.5]), ("off", [0, 0.5]))
    }
    _, outflows = drive(CTMEnv(FORK | {"turning_ratios": {"main": ratios}}, simulator="sumo"))
    assert outflows["off"][:40].sum() == 0 < outflows["off"][40:44].sum()


def test_a_standing_jam_at_the_start_is_placed_whole_and_drains():
    road = freeway(initial_vehicles={"in": 200, "main": 1.2 * 2 * 120})
    env = CTMEnv(road, simulator="sumo")
    (_, entered, exited), _ = drive(env)
    assert (entered, exited) == (0, 488)


@pytest.mark.parametrize("cost", ["distance", "delay"])
def test_costs_of_outflows_count_sumos_own(cost):
    env = CTMEnv(freeway(inflows={"in": "1500 veh/h"}), simulator="sumo", cost=cost)
    (found, _, _), outflows = drive(env)
    kilometres = 0.3 * sum(each.sum() for each in outflows.values())
    (hours, _, _), _ = drive(CTMEnv(env.scenario, simulator="sumo"))
    assert found == pytest.approx(-kilometres if cost == "distance" else hours - kilometres / 100)


def test_ramps_with_no_limit_on_their_capacity_keep_their_lanes_on_the_right():
    def network(lane_capacity):
        ramp = {"length": "300 m", "lanes": 1, "lane_capacity": f"{lane_capacity} veh/h"}
        road = freeway(
            link("on", "town", "b", **ramp),
            link("in", "a", "b", length="300 m"),
            link("main", "b", "c"),
            link("off", "c", "exit", **ramp),
            link("out", "c", "d"),
            turning_ratios={"main": {"off": 0.3, "out": 0.7}},
            initial_vehicles={"main": 40},
        )
        return SumoEpisode(build_task(road), 0, choose_simulator("sumo")).files()

    assert network(21000) == network(2000)


def test_initial_vehicles_start_no_faster_than_their_drivers_can_go():
    road = freeway(initial_vehicles={"main": 90}, duration="200 s")
    (_, _, exited), _ = drive(CTMEnv(road, simulator="sumo", drivers={"maxSpeed": 12.346}))
    assert exited == 90


def test_a_deadlock_gives_a_warning_and_a_queue_at_a_closure_does_not():
    short = {"length": "60 m"}
    road = freeway(
        link("in", "a", "b", lanes=5, **short),
        link("main", "b", "c", lanes=5, **short),
        link("on", "town", "c", lanes=1, **short),
        link("weave", "c", "d", lanes=5, **short),
        link("off", "d", "exit", lanes=1, **short),
        link("out", "d", "e", lanes=3, length="400 m"),
        turning_ratios={"weave": {"off": 0.2, "out": 0.8}},
        inflows={"in": "3000 veh/h", "on": "500 veh/h"},
        time_step="2 s",
    )
    with pytest.warns(UserWarning, match="deadlock at the end of weave"):
        drive(CTMEnv(road, simulator="sumo"))
    closure = {"link": "neck", "start": "0 s", "end": "15 min", "capacity": "0 veh/h"}
    links = link("in", "a", "b", length="300 m"), link("neck", "b", "c", lanes=1, length="300 m")
    closed = freeway(*links, inflows={"in": "1500 veh/h"}, capacity_changes=[closure])
    drive(CTMEnv(closed, simulator="sumo"))


def episode_of(road, seed=0, **perturbation):
    return SumoEpisode(build_task(road, perturbation=perturbation), seed, choose_simulator("sumo"))


def test_a_hidden_speed_slows_the_drivers():
    road, steady = freeway(inflows={"in": "600 veh/h"}), {"sigma": 0, "speedDev": 0}
    usual, slow = (
        drive(CTMEnv(road, simulator="sumo", drivers=steady, perturbation={"speed": each}))[0][0]
        for each in (1, 0.7)
    )
    assert slow / usual == pytest.approx(1 / 0.7, rel=0.05)


def test_each_episode_has_its_own_splits_and_its_own_seed_for_the_drivers():
    seeds = set()
    for seed in range(4):
        episode = episode_of(FORK | {"duration": "10 h"}, seed, splits=0.3)
        share = episode.task.realised(seed).cells.turning_ratios.table()[:, -1].mean()
        assert episode.vehicles.ways[:, 0].mean() == pytest.approx(share, abs=0.006)
        configuration = episode_of(FORK, seed).files()["episode.sumocfg"]
        seeds.add(ElementTree.fromstring(configuration).find("seed").get("value"))
    assert len(seeds) == 4


def test_a_source_with_no_meter_sends_no_more_than_its_capacity():
    links = link("in", "a", "b", length="300 m", lane_capacity="500 veh/h"), link("main", "b", "c")
    road = freeway(*links, inflows={"in": "2000 veh/h"}, actuators=[{"speed_limit": "main"}])
    assert flow(drive(CTMEnv(road, simulator="sumo"))[1]["in"]) == pytest.approx(1000, rel=0.03)


def test_a_random_incident_holds_back_as_many_vehicles_as_in_the_model():
    road = freeway(inflows={"in": "2000 veh/h"})
    incident = {"incident": 0.9, "incident_duration": 900}
    model, found = (
        drive(CTMEnv(road, simulator=each, perturbation=incident))[0][2] for each in ("ctm", "sumo")
    )
    assert found == pytest.approx(model, rel=0.1)


def test_a_meter_does_not_save_up_what_it_left_unused():
    late = {"unit": "veh/h", "every": "300 s", "values": [0, 2000]}
    env = CTMEnv(RAMP | {"inflows": {"ramp": late}, "duration": "600 s"}, simulator="sumo")
    _, outflows = drive(env, env.actions.encode((600 - 240) / 1760))
    assert outflows["ramp"].sum() == pytest.approx(600 / 12, abs=4)


def test_ramps_get_200_m_to_change_lanes_on_however_short_the_cells_are():
    ramp = {"length": "300 m", "lanes": 1}
    road = freeway(
        link("in", "a", "b", length="300 m"),
        link("on", "town", "b", **ramp),
        link("main", "b", "c", length="600 m"),
        link("off", "c", "exit", **ramp),
        link("out", "c", "d", length="300 m"),
        turning_ratios={"main": {"off": 0.3, "out": 0.7}},
        time_step="2 s",
    )
    built = episode_of(road).road
    assert [built.edges[k].lanes for k in built.edges_of[2]] == [3] * 4 + [2] * 2 + [3] * 4


def test_initial_vehicles_start_at_the_speed_that_their_gaps_allow():
    placed = episode_of(freeway(initial_vehicles={"main": 120})).vehicles.placements
    assert [each.speed for each in placed.values()] == pytest.approx([20 - 8.33] * 120)


def test_a_meter_on_one_lane_reaches_1800_vehicles_an_hour_and_its_drivers_do_not_dawdle():
    ramp = RAMP["links"][1] | {"lanes": 1, "lane_capacity": "1800 veh/h"}
    env = CTMEnv(RAMP | {"links": [RAMP["links"][0], ramp, RAMP["links"][2]]}, simulator="sumo")
    assert flow(drive(env)[1]["ramp"]) == pytest.approx(1800, rel=0.03)
    drivers = ElementTree.fromstring(episode_of(RAMP).files()["drivers.add.xml"]).iter("vType")
    assert {k.get("id"): k.get("sigma") for k in drivers} == {"tau_1": "0.8", "tau_1_at_meter": "0"}
