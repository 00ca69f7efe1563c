"""Measure the tables of docs/metanet.md. Each part goes on from what its folder holds.

python docs/scripts/metanet_study.py hegyi
python docs/scripts/metanet_study.py transfer
python docs/scripts/metanet_study.py transfer --simulator sumo
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ctm_baselines import benchmark, calibrate, train, tune
from ctm_baselines.evaluation.statistics import estimate

NOISY = {"perturbation": {"noise": 0.1}}
RULES = {"merge": "pi-alinea", "corridor": "hero", "hegyi": "pi-alinea"}
PPO_SEEDS = range(3)
EPISODES, SUMO_EPISODES = 200, {"merge": 30, "corridor": 8}


def costs(road: Any, policies: dict[str, Any], **options: Any) -> dict[str, np.ndarray]:
    """Return each policy's cost in each episode."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = benchmark(road, policies, **options).rows
    return {name: np.array([row.cost for row in rows if row.policy == name]) for name in policies}


def tuned(folder: Path, road: str, rule: str, **options: Any) -> Path:
    """Tune a rule in METANET with every default, unless that has been done."""
    if not (folder / "policy.json").exists():
        tune(road, rule, out=folder, simulator="metanet", **options)
    return folder


def print_hegyi(out: Path) -> None:
    """Compare controllers on the benchmark's one episode, which has no noise."""
    policies: dict[str, Any] = {"no control": "uncontrolled"}
    for rule in ("alinea", "pi-alinea", "mtfc", "hero-mtfc"):
        policies[rule] = tuned(out / "hegyi" / rule, "hegyi", rule)
    for name, actuators in (("meter", "ramp"), ("meter and signs", None)):
        for seed in PPO_SEEDS:
            folder = out / "hegyi" / f"ppo {name} {seed}"
            if not (folder / "policy.json").exists() or any(folder.glob("checkpoint.*")):
                options = {"actuators": actuators, "simulator": "metanet"}
                train("hegyi", folder, seed=seed, resume=True, **options)
            policies[folder.name] = {"policy": folder, "actuators": actuators}
    print("| policy | cost | of which penalty | longest ramp queue |")
    for row in benchmark("hegyi", policies, episodes=1, simulator="metanet").rows:
        print(f"| {row.policy} | {row.cost:,.1f} | {row.penalty:,.1f} | {row.longest_queue:.0f} |")


def print_transfer(out: Path, simulator: str, workers: int) -> None:
    """Print no control's cost on each road, and how far the other policies are from it."""
    for road in SUMO_EPISODES if simulator == "sumo" else RULES:
        fitted = out / f"{road}-{simulator}.yaml"
        if not fitted.exists():
            calibrate(road, simulator=simulator, out=fitted)
        policies: dict[str, Any] = {"none": "uncontrolled"}
        episodes = SUMO_EPISODES[road] if simulator == "sumo" else EPISODES
        if simulator == "metanet":
            policies["general"] = "general"
            policies["rule"] = tuned(out / f"{road}-{RULES[road]}", road, RULES[road], **NOISY)
        options = NOISY | {"simulator": simulator, "episodes": episodes, "workers": workers}
        played = costs(road, policies, **options) | costs(
            fitted, {"on the fit": "general"}, **options
        )
        none = played.pop("none")
        cells = [road, f"{none.mean():,.1f}"]
        for name, cost in played.items():
            paired = estimate(100 * (cost - none) / none.mean())
            cells.append(f"{name} {paired.mean:+.1f}% [{paired.low:+.1f}, {paired.high:+.1f}]")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["hegyi", "transfer"])
    parser.add_argument("--out", type=Path, default=Path("runs/metanet-study"))
    parser.add_argument("--simulator", choices=["metanet", "sumo"], default="metanet")
    parser.add_argument("--workers", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.part == "hegyi":
        print_hegyi(arguments.out)
    else:
        print_transfer(arguments.out, arguments.simulator, arguments.workers)
