"""Measure how often a benchmark's intervals cover the true difference between two policies.

    python docs/scripts/interval_coverage.py runs/coverage

The mean of 20,000 episodes stands for the truth, and samples are drawn from those with replacement.
"""

import sys
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy import stats

from ctm_baselines import benchmark
from ctm_baselines.evaluation.statistics import estimate

POLICIES = {
    "merge": ["pretrained", "pi-alinea", "alinea"],
    "corridor": ["pretrained", "hero", "pi-alinea"],
    "detour": ["pretrained", "back-pressure"],
}
EPISODES, SAMPLES, SIZES = 20_000, 2000, (100, 1000)


def coverage(differences: np.ndarray, size: int) -> str:
    """Return the share of samples in which our interval, and Student's, covers the mean."""
    samples, truth = (
        np.random.default_rng(0).choice(differences, (SAMPLES, size)),
        differences.mean(),
    )
    ours = np.mean([found.low <= truth <= found.high for found in map(estimate, samples)])
    students = np.mean(stats.ttest_1samp(samples, truth, axis=1).pvalue >= 0.05)
    return f"{ours:.1%} ({students:.1%})"


def main(out: str) -> None:
    """Write the table into the folder `out`."""
    rows = ["| task | difference | 100 episodes | 1,000 episodes |", "| --- | --- | ---: | ---: |"]
    for task, names in POLICIES.items():
        options = {"perturbation": {"noise": 0.1}, "seed": 10**6, "hindsight": False}
        results = benchmark(task, names, episodes=EPISODES, **options)
        costs = dict(
            zip(names, np.reshape([row.cost for row in results.rows], (-1, EPISODES)), strict=True)
        )
        for one, other in combinations(names, 2):
            found = " | ".join(coverage(costs[other] - costs[one], size) for size in SIZES)
            rows.append(f"| `{task}` | `{other}` − `{one}` | {found} |")
    Path(out).mkdir(parents=True, exist_ok=True)
    Path(out, "table.md").write_text("\n".join(rows) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1])
