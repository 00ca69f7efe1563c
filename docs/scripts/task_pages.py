"""Write a page and a picture for each task. The facts come from the environments themselves."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import gymnasium

from ctm_gym.drawing import load_picture
from ctm_gym.envs import task_of
from ctm_gym.scenario import link_loads, reachable_capacity
from ctm_gym.scenario.operation import Junction, Meter
from ctm_gym.task import Task

FOLDER = Path(__file__).parents[1] / "tasks"

# For each id: a line for the list, the page's description, and where its results are.
TASKS = {
    "Merge": (
        "one ramp meter; the place to start",
        "A metered ramp joins three lanes, just before a bottleneck that loses a tenth of its "
        "capacity while a queue stands there. A good policy keeps that queue from forming, "
        "without overflowing the ramp.",
        "../results.md#merge",
    ),
    "Corridor": (
        "eight ramp meters on 15 km",
        "A freeway has eight interchanges and two bottlenecks, over a two-hour peak. No ramp can "
        "store the whole excess, so the meters must share it.",
        "../results.md#corridor",
    ),
    "Detour": (
        "routing advice around incidents",
        "Each of two bottlenecks has a slower way around it, and every episode has an incident "
        "on one of these four links. Signs advise the drivers at both forks.",
        "../results.md#detour",
    ),
    "MergeUncertain": (
        "one meter, and a hidden capacity",
        "This is the merge, with a capacity and a speed that differ in each episode. The policy "
        "must infer them from the traffic.",
        "../uncertainty.md#merge-uncertain",
    ),
    "CorridorUncertain": (
        "eight meters, and faulty detectors",
        "This is the corridor, with hidden capacities, speeds and turning ratios. It is seen "
        "through detectors that are noisy, late and sometimes dark.",
        "../uncertainty.md#corridor-uncertain",
    ),
    "WorkZone": (
        "speed limits before a lane drop",
        "Road works close one of three lanes, and a queue there costs 17% of a hidden capacity. "
        "Speed limits upstream can hold the flow just below it.",
        "../uncertainty.md#work-zone",
    ),
    "Commuter": (
        "six meters, and imperfect detectors",
        "A morning peak fills 12 km of freeway, whose two bottlenecks have a hidden capacity. The "
        "policy sees it through detectors that are noisy, late and sometimes dark.",
        "../suite.md",
    ),
    "Tunnel": (
        "meters and speed limits together",
        "A freeway and two ramps feed a tunnel, and a queue before it costs 15% of a hidden "
        "capacity. Neither the meters nor the speed limits can hold back enough on their own.",
        "../suite.md",
    ),
    "Region": (
        "a network with routing, meters and incidents",
        "Two freeways join on their way to a city. Each of four bottlenecks has a meter before it "
        "and a slower way around it, and every episode has an incident. No exit lies between a "
        "fork and the place where its ways meet again, so advice cannot change where traffic "
        "leaves.",
        "../suite.md",
    ),
    "Spillback": (
        "a control on every cell",
        "The queue from a merge spills back over an off-ramp, and blocks traffic that never "
        "reaches the merge. Every cell has a control, so the optimum can be reached.",
        "../results.md#the-plan-under-other-inflows-on-spillback",
    ),
    "Como": (
        "the paper's ten cells",
        "A burst of traffic meets a passing closure, on the network of Como, Lovisari and Savla. "
        "The turning ratios are fixed, which is the paper's freeway network control.",
        "../results.md#the-papers-figures",
    ),
    "ComoDTA": (
        "the same, with routing",
        "This is the paper's network with its turning ratios in the action too, which is the "
        "paper's dynamic traffic assignment.",
        "../results.md#como",
    ),
    "ComoSteady": (
        "the same, under a steady inflow",
        "The paper's network has a constant inflow here. The paper uses it to study its bounds "
        "on the effect of a perturbation.",
        "../analysis.md#robustness-bounds",
    ),
}
# Roads from the literature, which have no id: a line, the description, and any further arguments.
PUBLISHED = {
    "hegyi": (
        "a meter and two signs, in METANET",
        "A burst of ramp traffic sets off a jam that lasts for two hours. This is the benchmark of "
        "Hegyi's thesis (2004), with the values of the examples in "
        "[sym-metanet](https://github.com/FilippoAiraldi/sym-metanet) by Filippo Airaldi. No "
        "control costs 1,438.9 veh·h here. That package's test data has 1,433.8, which we match if "
        "the entry is a ramp of 4,000 veh/h and vehicles are summed after each step. Its limit of "
        "100 vehicles on the ramp is hard, and ours is a steep penalty. We could not "
        "read the totals of the thesis itself. See [the results](../metanet.md#hegyis-benchmark).",
        {"simulator": "metanet"},
    ),
    "zhou": (
        "a meter that can gain nothing",
        "A metered ramp joins 4 km before a lane drop, as in the study of Zhou, Ozbay, Kachroo and "
        "Zuo (2020). The values are those of [Kevin Riehl's replication](https://github.com/"
        "DerKevinRiehl/replication_ramp_metering_rl_2020_zhou), where no control costs 309.79 "
        "veh·h. It costs 329.94 here, or 309.22 without the step that each vehicle takes to cross "
        "its source.\n\n`ctm-gym solve zhou` gives the same 329.94 as the optimum, so no "
        "controller can lower the total time. The road has no exit to block and no capacity drop, "
        "and a meter only moves the queue onto the ramp. The replication's forms of ALINEA cost "
        "351 to 419 veh·h once the ramp's queue counts.",
        {},
    ),
}
ENTRIES = {
    "queue": "the vehicles at a source",
    "volume": "a cell's density",
    "occupancy": "a link's mean density, from its detector",
    "flow": "a link's mean outflow, from its detector",
    "capacity": "a link's present capacity, which shows incidents and closures",
    "inflow": "the recent arrivals at a source",
    "outflow": "the recent departures from a source",
    "time_remaining": "the time left",
}


def page_name(name: str) -> str:
    """The file's stem for an id's name."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "-", name).lower()


def action_rows(task: Task) -> list[str]:
    """A row for each actuator, or for each kind if every cell has one."""
    links, rows = {link.id: link for link in task.scenario.links}, []
    for each in task.scenario.actuators or ():
        if isinstance(each, Junction):
            ways = ", ".join(
                f"`{name}`"
                for name in task.actions.names
                if name.startswith("route")
                and links[name[6:].partition(">")[0]].to_node == each.node
            )
            rows.append(
                f"| {ways} | the weight of each way, which {each.compliance:.0%} of drivers "
                "follow | 0 | 1 |"
            )
        elif isinstance(each, Meter):
            rates = (
                f"{rate * 3600:,.0f} veh/h"
                for rate in (each.min_rate, each.max_rate or links[each.link].capacity)
            )
            rows.append(f"| `meter:{each.link}` | the ramp's rate | {' | '.join(rates)} |")
        else:
            speeds = (
                f"{speed * 3.6:.0f} km/h"
                for speed in (each.min_speed, links[each.link].free_flow_speed)
            )
            rows.append(f"| `speed:{each.link}` | the speed limit | {' | '.join(speeds)} |")
    kinds = {
        "meter": "a source's rate | 0 | its capacity",
        "speed": "a cell's speed limit | 0 | its free-flow speed",
        "route": "the weight of a way at a diverge | 0 | 1",
    }
    counts = Counter(name.partition(":")[0] for name in task.actions.names)
    return rows or [f"| {count} × `{kind}:…` | {kinds[kind]} |" for kind, count in counts.items()]


def perturbation_text(env: Any) -> str:
    """Say what differs between episodes."""
    scenario = env.unwrapped.scenario
    settings = dict(scenario.perturbation) | env.spec.kwargs.get("perturbation", {})
    parts = [
        f"`{name}` {' to '.join(value) if isinstance(value, tuple) else value}"
        for name, value in settings.items()
    ]
    parts += ["one incident"] * bool(scenario.incidents)
    if not parts:
        return (
            "Every episode is the same, unless you pass a "
            "[`perturbation`](../environment.md#perturbations)."
        )
    return (
        "The seed draws the episode's [perturbation](../environment.md#perturbations): "
        f"{', '.join(parts)}."
    )


def make(name: str) -> tuple[Any, str]:
    """A task's environment, and the call that makes it."""
    env_id, arguments = f"ctm_gym:CTM-{name}-v1", {}
    if name in PUBLISHED:
        env_id, arguments = "ctm_gym:CTM-v1", {"scenario": name} | PUBLISHED[name][2]
    typed = "".join(f', {key}="{value}"' for key, value in arguments.items())
    return gymnasium.make(env_id, **arguments), f'gymnasium.make("{env_id}"{typed})'


def description(name: str) -> str:
    """What the road is, and where it is from."""
    if name in PUBLISHED:
        return PUBLISHED[name][1]
    _, text, results = TASKS[name]
    is_rebuilt = "Como" in name
    origin = "network is rebuilt from the paper's parameters" if is_rebuilt else "road is made up"
    return f"{text} The {origin}. See [the results]({results})."


def page(name: str) -> str:
    """The page of one task, with the sections that Gymnasium's own have."""
    env, call = make(name)
    task = task_of(env)
    scenario, names = task.scenario, task.observations.names
    kinds, observed = [each.partition(":")[0] for each in names], []
    for kind in dict.fromkeys(kinds):
        first = kinds.index(kind)
        low, high = env.observation_space.low[first], env.observation_space.high[first]
        observed.append(
            f"| {kinds.count(kind)} | `{names[first]}` | {ENTRIES[kind]} | {low:g} to {high:g} |"
        )
    duration = (
        f"{scenario.duration / 60:g} minutes"
        if scenario.duration % 60 == 0
        else f"{scenario.duration:g} s"
    )
    initial = task.cells.initial.sum()
    versions = [
        "- `-v1` has the centred observation, the refund reward and the perturbation above."
    ]
    if f"CTM-{name}-v0" in gymnasium.registry:
        versions.append(
            "- `-v0` has the same physics, with the plain observation, the cost as its reward, "
            "and no inflow noise."
        )
    return "\n".join(
        [
            f"# {name}\n" if name in PUBLISHED else f"# CTM-{name}\n",
            f"![The road, coloured by its peak demand over its capacity]({scenario.name}.png)\n",
            "| | |\n| --- | --- |",
            f"| import | `{call}` |",
            f"| action space | `Box(-1, 1, {env.action_space.shape}, float32)` |",
            f"| observation space | a float32 `Box` of shape `{env.observation_space.shape}` |",
            f"| scenario | [`{scenario.name}`](../../configs/scenarios/{scenario.name}.yaml), "
            f"with {task.cells.count} cells |",
            f"\n## Description\n\n{description(name)}",
            "\n## Action space\n\nAn action holds for "
            f"{task.steps_per_action * scenario.time_step:g} s.\n",
            "| entry | sets | at −1 | at 1 |\n| --- | --- | --- | --- |",
            *action_rows(task),
            "\n## Observation space\n\nThe entries are "
            "[centred](../environment.md#observations), and `env.unwrapped.observations.names` "
            "gives their order.\n",
            "| entries | such as | value | range |\n| ---: | --- | --- | --- |",
            *observed,
            "\n## Rewards\n\nThe cost is the time that all vehicles spend"
            + ", plus a penalty for overflowing a ramp" * bool(task.cells.storage.any())
            + '. `info["cost"]` gives it in veh·h. The [refund reward]'
            "(../environment.md#reward-info-and-end) sums to minus that cost over a fixed scale, "
            "plus a term that no policy changes.",
            "\n## Starting state\n\n"
            + (
                f"The road starts with {initial:,.0f} vehicles. "
                if initial
                else "The road starts empty. "
            )
            + perturbation_text(env),
            f"\n## Episode end\n\nAn episode terminates after {duration}, which is "
            f"{task.decisions} actions. It is never truncated.",
            "\n## Arguments\n\nIt takes [the arguments of every environment](../environment.md).",
            "\n## Version history\n",
            *versions,
            "",
        ]
    )


def pages() -> dict[str, str]:
    """Every page, by its file's name."""
    rows = (
        f"| [`CTM-{name}-v1`]({page_name(name)}.md) | {line} |\n"
        for name, (line, *_) in TASKS.items()
    )
    index = (
        "# Tasks\n\n| id | what it is |\n| --- | --- |\n"
        + "".join(rows)
        + "| [`CTM-Freeways-v1`](freeways.md) | a new road in every episode |\n"
        + "".join(f"| [`{name}`]({name}.md) | {line} |\n" for name, (line, *_) in PUBLISHED.items())
        + "\nFor a road of your own, use "
        '`gymnasium.make("ctm_gym:CTM-v1", scenario="road.yaml")`.\n'
        "`python docs/scripts/task_pages.py` writes these pages and their pictures.\n"
    )
    return {"index.md": index} | {f"{page_name(name)}.md": page(name) for name in TASKS | PUBLISHED}


if __name__ == "__main__":
    for file, text in pages().items():
        (FOLDER / file).write_text(text, encoding="utf-8")
    for each in (task_of(make(name)[0]) for name in TASKS | PUBLISHED):
        ratios = link_loads(each.scenario).peak_demand / [
            reachable_capacity(each.scenario, link) for link in each.scenario.links
        ]
        (FOLDER / f"{each.scenario.name}.png").write_bytes(load_picture(each, ratios))
