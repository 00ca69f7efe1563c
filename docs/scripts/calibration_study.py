"""Measure how well `calibrate` recovers the bottlenecks of `corridor` from its own noisy readings.

Run from the top of a checkout: python docs/scripts/calibration_study.py
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from ctm_baselines import calibrate

sys.path.insert(0, "tests")
from readings import mainline_of, mistaken, simulated_readings, write_readings

MAINLINE = mainline_of("corridor")
CASES = {
    "every link": (MAINLINE, {}, None),
    "every link, each minute": (MAINLINE, {"every": 60}, None),
    "no station at a merge or between ramps": (
        [k for k in MAINLINE if k[:3] in ("mai", "las")],
        {},
        None,
    ),
    "every link, with `--estimate-demands`": (MAINLINE, {}, False),
    "every link, and inflows with `noise=0.1`": (MAINLINE, {"perturbation": {"noise": 0.1}}, None),
}


def errors(case: str, seed: int) -> np.ndarray:
    """The two bottlenecks' errors in capacity and in drop, from a start that is 15% off."""
    (links, options, keep), random = CASES[case], np.random.default_rng(seed)
    signs = [lambda _: 0.85, lambda _: 1.15, lambda _: random.choice([0.85, 1.15])]
    with tempfile.TemporaryDirectory() as folder:
        rows = simulated_readings("corridor", links, seed=seed, **options)
        table = write_readings(Path(folder) / "readings.csv", rows)
        road = calibrate(mistaken("corridor", signs[seed % 3]), table, keep_demands=keep)
    found = [link for link in road.links if link.id in ("main5", "last")]
    return np.array([(link.capacity * 3600 / 6000 - 1, link.capacity_drop - 0.1) for link in found])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, last = map(int, sys.argv[1:] or (100, 106))
    print("| stations | capacity: mean error | largest | drop: mean error | largest |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name in CASES:
        sizes = np.abs(np.vstack([errors(name, seed) for seed in range(first, last)]))
        (capacity, drop), (worst, worst_drop) = sizes.mean(axis=0), sizes.max(axis=0)
        print(
            f"| {name} | {capacity:.1%} | {worst:.1%} | {drop:.3f} | {worst_drop:.3f} |", flush=True
        )
