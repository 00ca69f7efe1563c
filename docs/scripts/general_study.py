"""Measure `general` for docs/general.md. Each part goes on from what its folder holds.

python docs/scripts/general_study.py compare --i5 i5-fitted.yaml   # against the tuned rules
python docs/scripts/general_study.py roads                         # the figure
python docs/scripts/general_study.py time                          # on an idle machine
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ctm_baselines import benchmark, make_policy, train, tune
from ctm_baselines.episodes.seeds import training_seeds
from ctm_baselines.evaluation.statistics import estimate
from ctm_baselines.report.styles import COLOURS, png
from ctm_baselines.runtime.processes import process_pool
from ctm_gym import CTMEnv

RULES = ("hero", "pi-alinea", "adaptive-alinea")
TEST_ROADS, EPISODES = range(30), 100
TIE = 0.001  # the share of the rule's cost within which two policies count as equal
ROAD_COUNTS, TRAINING_SEEDS = (1, 8, 64, 1024), range(3)
SMALL_RUN = {"steps": 1_500_000, "num_envs": 4, "validations": 1, "validation_roads": 8}


class Case(NamedTuple):
    """A road, with its options for tuning and those that differ in the comparison."""

    name: str
    road: str
    options: dict[str, Any]
    evaluation: dict[str, Any] | None = None
    goes_on: bool = False  # whether `--base general` is tried too


def named_cases(i5: str | None) -> list[Case]:
    """List the shipped roads, and the real ones, which must have been fetched."""
    noisy = {"perturbation": {"noise": 0.1}}
    days = [{"perturbation": {"day": use, "noise": 0.05}} for use in ("training", "evaluation")]
    return [
        *(Case(name, name, noisy) for name in ("merge", "corridor")),
        *(Case(name, name, {}) for name in ("merge-uncertain", "corridor-uncertain")),
        Case("i80", "i80", {"perturbation": {"scale": 1.02, "noise": 0.05}}, goes_on=True),
        *([Case("i5", i5, *days, goes_on=True)] if i5 else []),
        Case("i15-utah", "i15-utah", *days, goes_on=True),
    ]


def test_cases(detectors: str | None) -> list[Case]:
    """List the test roads, seen whole or through their own detectors."""
    seen = "whole" if detectors else "detectors"
    return [Case(f"{k}-{seen}", f"freeway:{k}", {"detectors": detectors}) for k in TEST_ROADS]


def tuned_rules(out: Path, case: Case) -> dict[str, Any]:
    """Tune each rule with every default, unless that has been done."""
    folders = {rule: out / "rules" / case.name / rule for rule in RULES}
    for rule, folder in folders.items():
        if not (folder / "policy.json").exists():
            tune(case.road, rule, out=folder, **case.options)
    return folders


def is_trained(folder: Path) -> bool:
    """Whether a folder holds a finished run."""
    return (folder / "policy.json").exists() and not (folder / "checkpoint.safetensors").exists()


def costs(road: str, policies: dict[str, Any], episodes: int, **options: Any) -> dict[str, Any]:
    """Return each policy's cost in each episode."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = benchmark(road, policies, episodes=episodes, hindsight=False, **options).rows
    return {name: np.array([row.cost for row in rows if row.policy == name]) for name in policies}


def compare(out: Path, case: Case) -> dict[str, Any]:
    """Play no control, `general` and the rules. The rule that does best here is the opponent."""
    policies = {"none": "uncontrolled", "general": "general"} | tuned_rules(out, case)
    if case.goes_on:
        further = policies["further"] = out / "further" / case.name
        if not is_trained(further):
            train(case.road, further, base="general", resume=True, **case.options)
    played = costs(case.road, policies, EPISODES, **(case.evaluation or case.options))
    return played | {"rule": min((played[rule] for rule in RULES), key=np.mean)}


def print_comparison(out: Path, i5: str | None, workers: int) -> None:
    """Print a table of the test roads, and one of the named roads."""
    with process_pool(workers) as pool:
        print("| seen | better | equal | worse | saving | the rule's | worst, against no control |")
        for seen, detectors in (("whole", "all"), ("through detectors", None)):
            roads = list(pool.map(partial(compare, out), test_cases(detectors)))
            none, rule, general = (
                np.array([road[name].mean() for road in roads])
                for name in ("none", "rule", "general")
            )
            better, worse = np.sum(general < rule * (1 - TIE)), np.sum(general > rule * (1 + TIE))
            print(
                f"| {seen} | {better} | {len(roads) - better - worse} | {worse} "
                f"| {1 - np.mean(general / none):.1%} | {1 - np.mean(rule / none):.1%} "
                f"| {np.max(general / none) - 1:+.2%} |"
            )
        print("\n| road | no control | tuned rule | general | less the rule | trained further |")
        cases = named_cases(i5)
        for case, road in zip(cases, pool.map(partial(compare, out), cases), strict=True):
            means = [f"{road[name].mean():,.1f}" for name in ("none", "rule", "general")]
            further = _difference(road["further"], road["rule"]) if case.goes_on else ""
            cells = [case.name, *means, _difference(road["general"], road["rule"]), further]
            print(f"| {' | '.join(cells)} |")


def _difference(one: np.ndarray, other: np.ndarray) -> str:
    paired = estimate(one - other)
    return f"{paired.mean:+,.1f} [{paired.low:+,.1f}, {paired.high:+,.1f}]"


def savings(out: Path, run: tuple[int, int]) -> tuple[float, float]:
    """Train on some roads. Return the mean saving on up to 30 of them, and on the test roads."""
    count, seed = run
    folder = out / "roads" / f"{count}-{seed}"
    if not is_trained(folder):
        train(
            "CTM-Freeways-v1", folder, config=SMALL_RUN | {"roads": count}, seed=seed, resume=True
        )

    def mean_saving(roads: range) -> float:
        policies = {"none": "uncontrolled", "learned": folder}
        played = [costs(f"freeway:{road}", policies, 16, detectors="all") for road in roads]
        return float(np.mean([1 - each["learned"].mean() / each["none"].mean() for each in played]))

    return mean_saving(training_seeds(seed, count)[: len(TEST_ROADS)]), mean_saving(TEST_ROADS)


def draw_savings(out: Path, workers: int) -> None:
    """Draw the saving against the number of training roads, with each seed as a dot."""
    runs = [(count, seed) for count in ROAD_COUNTS for seed in TRAINING_SEEDS]
    with process_pool(workers) as pool:
        found = 100 * np.reshape(
            list(pool.map(partial(savings, out), runs)), (len(ROAD_COUNTS), -1, 2)
        )
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes, legend = figure.subplots(), {}
    for part, label in enumerate(("on its training roads", "on the test roads")):
        print(label, found[..., part].round(1).tolist())
        (legend[label],) = axes.plot(
            ROAD_COUNTS, np.median(found[..., part], 1), color=COLOURS[part]
        )
        axes.plot(ROAD_COUNTS, found[..., part], "o", color=COLOURS[part], markersize=4)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="training roads", ylabel="saving over no control (%)")
    axes.set_xticks(ROAD_COUNTS, [f"{count:,}" for count in ROAD_COUNTS])
    axes.minorticks_off()
    Path(__file__).parents[1].joinpath("general-roads.png").write_bytes(png(figure, legend))


def print_decision_times() -> None:
    """Time decisions on made-up roads with a ramp every 1.5 km."""
    defaults = {"length": "1.5 km", "lanes": 3, "free_flow_speed": "100 km/h"}
    defaults |= {"wave_speed": "20 km/h", "lane_capacity": "2000 veh/h"}
    print("| meters | µs a decision | µs a meter |")
    for count in (1, 10, 25, 50, 100):
        mainline = [
            {"id": f"main{k}", "from": f"n{k}", "to": f"n{k + 1}"} for k in range(count + 2)
        ]
        ramps = [{"id": f"on{k}", "from": f"t{k}", "to": f"n{k + 2}"} for k in range(count)]
        road = {"format": 1, "time_step": "10 s", "duration": "2 h", "links": mainline + ramps}
        road |= {"link_defaults": defaults | {"lane_jam_density": "120 veh/km"}}
        road |= {"inflows": {"main0": "4000 veh/h"} | {ramp["id"]: "20 veh/h" for ramp in ramps}}
        meters = [{"meter": ramp["id"]} for ramp in ramps]
        env = CTMEnv(road, actuators=meters, observation="centred")
        policy, (observation, _), times = make_policy("general", env), env.reset(seed=0), []
        for _ in range(500):
            started = time.perf_counter()
            action, _ = policy.predict(observation)
            times.append(1e6 * (time.perf_counter() - started))
            observation = env.step(action)[0]
        print(f"| {count} | {np.median(times):.0f} | {np.median(times) / count:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["compare", "roads", "time"])
    parser.add_argument("--out", type=Path, default=Path("runs/general-study"))
    parser.add_argument("--i5", help="the fitted stretch of I-5 from docs/calibration.md")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.part == "compare":
        print_comparison(arguments.out, arguments.i5, arguments.workers)
    elif arguments.part == "roads":
        draw_savings(arguments.out, arguments.workers)
    else:
        print_decision_times()
