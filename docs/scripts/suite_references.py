"""Play the references of a new version of the suite, and write their costs beside its definition.

Run the experiment of each task into RUNS/TASK first, which trains stock PPO. Then:

    python docs/scripts/suite_references.py RUNS
"""

import sys
from pathlib import Path

from ctm_baselines import benchmark
from ctm_baselines.suite import VERSION, definition
from ctm_gym.files import csv_text
from ctm_gym.storage import config_folder

RULES = {"merge-uncertain": "adaptive-alinea", "corridor-uncertain": "hero", "work-zone": "mtfc"}
"""Each task's rule with the least cost on the tuning episodes."""


def main(runs: Path) -> None:
    """Write a row for each task, level and seed."""
    suite, rows = definition(VERSION), []
    for task, levels in suite.tasks.items():
        policies = {
            "uncontrolled": "uncontrolled",
            "open-loop-released": "open-loop-released",
            "tuned rule": RULES[task],
            "stock PPO": f"sb3:{runs / task / 'policies/stock-ppo/model.zip'}",
            "pretrained": "pretrained",
        }
        played = benchmark(
            task,
            policies,
            perturbations=levels,
            episodes=suite.episodes,
            seed=suite.seed,
            workers=2,
            progress=True,
        )
        episodes: dict[tuple[str, int], list[float | None]] = {}
        for row in played.rows:
            episodes.setdefault((row.perturbation, row.seed), [row.hindsight]).append(row.cost)
        rows += [
            [task, *place, *(f"{cost:.9g}" for cost in costs)] for place, costs in episodes.items()
        ]
    header = ["task", "level", "seed", "hindsight", *policies]
    (config_folder("suite") / f"{VERSION}.csv").write_text(csv_text(header, rows), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
