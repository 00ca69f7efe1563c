"""Made-up roads and ways to drive on them, shared by the tests."""

from pathlib import Path

import numpy as np
import pytest

DATA = Path(__file__).parents[2] / "shared" / "data"
I80 = DATA / "i80" / "I80_sirius.xml"
needs_i80 = pytest.mark.skipif(not I80.exists(), reason=f"the I-80 file is not at {I80}")

COSTS = ["travel_time", "delay", "distance", "volume", "quadratic"]

# At a 10 s step, a 200 m link is one cell that passes 5 vehicles a step and holds 30.
DEFAULTS = {
    "length": "200 m",
    "lanes": 1,
    "free_flow_speed": "20 m/s",
    "wave_speed": "5 m/s",
    "lane_capacity": "1800 veh/h",
    "lane_jam_density": "150 veh/km",
}


def link(name, start, end, **values):
    return {"id": name, "from": start, "to": end, **values}


def road(*links, **keys):
    links = links or (link("in", "a", "b"), link("main", "b", "c"))
    base = {"format": 1, "time_step": "10 s", "duration": "200 s", "link_defaults": DEFAULTS}
    return base | {"links": list(links)} | keys


FREEWAY = DEFAULTS | {
    "length": "1200 m",
    "lanes": 2,
    "free_flow_speed": "100 km/h",
    "lane_capacity": "2000 veh/h",
    "lane_jam_density": "120 veh/km",
}


def freeway(*links, **keys):
    links = links or (link("in", "a", "b", length="300 m"), link("main", "b", "c"))
    return road(*links, **{"duration": "15 min", "link_defaults": FREEWAY} | keys)


def random_road(seed, exits=None):
    """A network with cycles, many-in many-out nodes, closures, zero ratios and idle sources."""
    rng = np.random.default_rng(seed)
    nodes, steps = int(rng.integers(2, 7)), int(rng.integers(15, 40))
    exits = exits or int(rng.integers(1, 4))
    ends = [(f"n{k}", f"n{k + 1}") for k in range(nodes - 1)]
    ends += [(f"n{a}", f"n{b}") for a, b in rng.integers(nodes, size=(nodes, 2)) if a != b]
    ends += [(f"in{k}", f"n{rng.integers(nodes) if k else 0}") for k in range(rng.integers(1, 4))]
    ends += [(f"n{rng.integers(nodes) if k else nodes - 1}", f"out{k}") for k in range(exits)]
    links = [
        link(
            f"l{k}",
            start,
            end,
            length=f"{rng.uniform(300, 750):.1f} m",
            lanes=int(rng.integers(1, 4)),
            free_flow_speed=f"{rng.uniform(15, 30):.2f} m/s",
            wave_speed=f"{rng.uniform(4, 25):.2f} m/s",
            lane_capacity=f"{rng.uniform(900, 2200):.0f} veh/h",
            lane_jam_density=f"{rng.uniform(50, 130):.0f} veh/km",
        )
        for k, (start, end) in enumerate(ends)
    ]
    inflows, ratios, changes, initial = {}, {}, [], {}
    for entry in links:
        name = entry["id"]
        if entry["from"].startswith("in") and (entry["from"] == "in0" or rng.random() < 0.8):
            values = (rng.uniform(0, 5000, 6) * (rng.random(6) < 0.8)).round().tolist()
            inflows[name] = {"unit": "veh/h", "every": "45 s", "values": values}
        ways = [other["id"] for other in links if other["from"] == entry["to"]]
        if len(ways) > 1:
            shares = rng.random((3, len(ways))) * (rng.random((3, len(ways))) < 0.7)
            shares[np.arange(3), rng.integers(len(ways), size=3)] += 0.1
            shares /= shares.sum(axis=1, keepdims=True)
            ratios[name] = {
                way: {"every": "75 s", "values": shares[:, k].tolist()}
                for k, way in enumerate(ways)
            }
        if rng.random() < 0.4:
            start, capacity = int(rng.integers(steps)) * 10, rng.choice([0, 0, 600])
            end = start + int(rng.integers(10, 150))
            times = {"start": f"{start} s", "end": f"{end} s"}
            changes.append({"link": name, "capacity": f"{capacity} veh/h", **times})
        if rng.random() < 0.4:
            initial[name] = float(rng.uniform(0, 15))
    return road(
        *links,
        duration=f"{steps * 10} s",
        inflows=inflows,
        turning_ratios=ratios,
        capacity_changes=changes,
        initial_vehicles=initial,
    )


def curved_road(seed, exits=None):
    """A random network on which most links have Greenshields' diagram or a concave polygon."""
    scenario, rng = random_road(seed, exits), np.random.default_rng([seed, 1])
    for entry in scenario["links"]:
        kind = rng.choice(["triangular", "greenshields", "points"])
        entry["merge_priority"] = float(rng.uniform(0.1, 3))
        if kind != "triangular":
            del entry["wave_speed"], entry["lane_capacity"]
            entry["diagram"] = "greenshields"
        if kind == "points":  # points on a parabola make a concave polygon
            speed = float(entry.pop("free_flow_speed").split()[0]) * 3.6
            jam = float(entry.pop("lane_jam_density").split()[0])
            densities = [0, *np.sort(rng.uniform(0.05, 0.95, 4)) * jam, jam]
            entry["diagram"] = [
                [f"{k} veh/km", f"{speed * k * (1 - k / jam)} veh/h"] for k in densities
            ]
    return scenario


def random_problem(seed):
    """Arguments of `solve` that run through all that the Riccati solver covers."""
    controlled, rng = seed % 3 == 1, np.random.default_rng([seed, 2])
    scenario = (curved_road if seed % 4 == 0 else random_road)(seed, exits=int(controlled))
    for entry in scenario["links"]:
        if entry.get("diagram") == "greenshields":
            del entry["diagram"]
        if entry["from"].startswith("in") and rng.random() < 0.3:
            entry["storage"] = 20
    return {
        "scenario": scenario,
        "routing": "controlled" if controlled else "fixed",
        "junctions": "non-fifo" if seed % 7 == 0 else "fifo",
        "cost": COSTS[seed % 5],
        "supply_margin": 0.2 if seed % 11 == 0 else 0.0,
    }


def random_action(env, rng):
    """Mostly open, with exact zeros and ones among the entries."""
    return np.clip(rng.normal(0.6, 1.0, env.action_space.shape), -1, 1).astype(np.float32)


def drive(env, choose=None, seed=0):
    """Run an episode under `choose(observation)`, or no control, and return each step's info."""
    observation, _ = env.reset(seed=seed)
    infos, ended = [], False
    while not ended:
        action = choose(observation) if choose else env.unwrapped.actions.encode()
        observation, _, ended, _, info = env.step(action)
        infos.append(info)
    return infos


def episode_cost(env, choose=None, seed=0):
    return sum(info["cost"] for info in drive(env, choose, seed))


def replay_cost(env, actions, seed=0):
    remaining = iter(actions)
    return episode_cost(env, lambda _: next(remaining), seed)


def limited_road(seed):
    """A random network with a few limited actuators, held actions, storage and capacity drops."""
    scenario, rng = random_road(seed), np.random.default_rng([seed, 3])
    actuators = [
        {
            "meter": next(k["id"] for k in scenario["links"] if k["from"] == "in0"),
            "min_rate": "200 veh/h",
        }
    ]
    for entry in scenario["links"]:
        if entry["from"].startswith("in"):
            entry["storage"] = 15
        elif rng.random() < 0.3:
            entry["capacity_drop"] = 0.2
        elif rng.random() < 0.3:
            actuators.append({"speed_limit": entry["id"], "min_speed": "8 m/s"})
    forks = {
        entry["to"] for entry in scenario["links"] if entry["id"] in scenario["turning_ratios"]
    }
    actuators += [
        {"junction": node, "compliance": rng.choice([0.4, 1])} for node in sorted(forks)[::2]
    ]
    return scenario | {"actuators": actuators, "control_interval": "30 s"}
