"""Measure the backward pass beside the forward one, and how its time and memory grow."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from timing import (
    I80,
    alternate,
    corridor,
    hardware,
    has_i80,
    i80,
    in_new_process,
    peak_memory,
    seconds,
)

from ctm_gym.task import Batch, DifferentiableBatch, build_task, cost_and_gradient

SEEDS = list(range(16))


def _measure(scenario: Any) -> str:
    task = build_task(scenario, perturbation={"noise": 0.1})
    plain, recorded = Batch(task, len(SEEDS)), DifferentiableBatch(task, len(SEEDS))
    actions = np.full((task.decisions, len(SEEDS), len(task.actions.names)), 0.2, np.float32)

    def forward() -> None:
        plain.reset(SEEDS)
        for rows in actions:
            plain.step(rows)

    both = partial(cost_and_gradient, recorded, SEEDS, actions)
    forward(), both()
    times = alternate({"forward": partial(seconds, forward), "both": partial(seconds, both)}, 9)
    each = times["both"] / (len(SEEDS) * task.cells.count * task.cells.steps) * 1e9
    return (
        f"{task.cells.count:,} cells, {task.cells.steps:,} steps: {times['both'] * 1e3:.0f} ms, "
        f"{times['both'] / times['forward']:.2f} × forward, {each:.1f} ns for each cell and step, "
        f"{peak_memory():.2f} GB"
    )


def main() -> None:
    """Run all measurements."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--i80", type=Path, default=I80)
    path, roads = parser.parse_args().i80, dict[str, Any](merge="merge", corridor="corridor")
    if has_i80(path):
        roads["I-80's peak"] = replace(i80(path, "14:00", "20:00"), control_interval=60.0)
    for kilometres, hours in ((35, 1), (350, 1), (35, 10)):
        roads[f"{kilometres} km, {hours} h"] = corridor(kilometres, hours)
    print(hardware())
    for name, road in roads.items():
        print(f"{name}: {in_new_process(_measure, road)}")


if __name__ == "__main__":
    main()
