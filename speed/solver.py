"""Time our solver on long roads and beside the general ones, and check it on random networks."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import piqp
from long_roads import crossing_freeways, long_corridor
from scipy import sparse
from timing import I80, alternate, hardware, has_i80, i80, in_new_process, peak_memory, seconds

from ctm_baselines import SolverError
from ctm_baselines.program.relaxation import Relaxation
from ctm_baselines.program.riccati.solver import Riccati
from ctm_baselines.program.solution import ACCURACY, Problem, cost_unit
from ctm_baselines.program.solvers import SolverChain
from ctm_gym import import_scenario
from ctm_gym.task.task import build_task

PARTS = ("hour", "peak", "day", "length", "network", "cities", "agreement")
GAP_ON_LONG_ROADS = 1e-4


def _problem(path: Path, start: str | None, end: str | None, scale: float = 1.0) -> Problem:
    task = build_task(i80(path, start, end), perturbation={"scale": scale}, actuators="all")
    return Problem(task, task.conditions(0))


def _clarabel(problem: Problem) -> None:
    program = Relaxation(problem).program()
    program.solve(solver=cp.CLARABEL, tol_gap_rel=ACCURACY, tol_feas=ACCURACY, max_threads=1)
    print(f"  clarabel: {program.status}, {program.value * cost_unit(problem.task):.4f}")


def _piqp(problem: Problem) -> Callable[[], None]:
    """PIQP at its best: called directly, with bounds as bounds, on the condensed system."""
    data = Relaxation(problem).program().get_problem_data(cp.PIQP)[0]
    rows, limit = sparse.csr_array(data["F"]), data["G"]
    rows.eliminate_zeros()
    single = np.diff(rows.indptr) == 1
    low, high = np.full((2, rows.shape[1]), [[-np.inf], [np.inf]])
    if data.get("lower_bounds") is not None:
        low = data["lower_bounds"].copy()
    bounds, edge = rows[single], limit[single] / rows[single].data
    np.minimum.at(high, bounds.indices[bounds.data > 0], edge[bounds.data > 0])
    np.maximum.at(low, bounds.indices[bounds.data < 0], edge[bounds.data < 0])
    curvature, equal, unequal = map(sparse.csc_matrix, (data["P"], data["A"], rows[~single]))

    def run() -> None:
        solver = piqp.SparseSolver()
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_cond
        solver.settings.eps_duality_gap_rel = solver.settings.eps_rel = ACCURACY
        solver.settings.eps_abs = ACCURACY
        solver.setup(
            curvature, data["q"], equal, data["b"], unequal, None, limit[~single], low, high
        )
        status, value = solver.solve(), solver.result.info.primal_obj * cost_unit(problem.task)
        print(f"  piqp: {status.name}, {value:.4f}")

    return run


def _riccati(problem: Problem) -> None:
    solver = Riccati(problem)
    found = solver.solve(0.0, ACCURACY)
    print(f"  riccati: {found.cost:.4f}, gap {found.gap:.1e}, {solver.iterations} iterations")


def _hour(path: Path, rounds: int) -> None:
    problem = _problem(path, "15:00", "16:00")
    _riccati(problem)  # compiles, or loads the compiled code
    works = {
        "riccati": partial(_riccati, problem),
        "cvxpy with Clarabel": partial(_clarabel, problem),
        "PIQP, called directly": _piqp(problem),
    }
    times = alternate({name: partial(seconds, work) for name, work in works.items()}, rounds)
    for name, taken in times.items():
        print(f"one hour, {name}: {taken:.2f} s, {taken / times['riccati']:.1f} × riccati")


def _time_alone(name: str, scenario: Any, gap: float, options: dict[str, Any]) -> float:
    """Print and return the seconds of a solve, with all its preparation."""
    small = build_task("spillback")
    Riccati(Problem(small, small.conditions(0))).solve(0.0, gap)  # loads the compiled code
    task = build_task(scenario, **{"actuators": "all"} | options)
    problem, started = Problem(task, task.conditions(0)), time.perf_counter()
    solver = Riccati(problem)
    found = solver.solve(0.0, gap)
    taken = time.perf_counter() - started
    print(
        f"| {name} | {task.cells.count:,} | {task.cells.steps:,} | {found.gap:.0e} "
        f"| {taken:.1f} s | {solver.iterations} | {peak_memory():.1f} GB |",
        flush=True,
    )
    return taken


def _time(name: str, scenario: Any, gap: float = GAP_ON_LONG_ROADS, **options: Any) -> float:
    return float(in_new_process(_time_alone, name, scenario, gap, options))


def _lengths(rounds: int) -> None:
    roads = {
        str(cells): partial(_time, "corridor", long_corridor(cells)) for cells in (80, 650, 2000)
    }
    short, long, longest = alternate(roads, rounds).values()
    print(f"650 cells take {long / short:.1f} × 80, and 2,000 take {longest / long:.1f} × 650")


def _cities(folder: Path) -> None:
    for name, unit, step in (("SiouxFalls", "mi", "30 s"), ("Anaheim", "ft", "30 s")):
        units = {"length_unit": unit, "time_unit": "min", "period": "1 h", "time_step": step}
        if (folder / name).exists():
            with warnings.catch_warnings(action="ignore"):  # of links that the step lengthens
                city = import_scenario(folder / name, **units)
            _time(name, city)
        else:
            print(f"{name} is left out, as {folder / name} is missing.")


def _agreement(count: int) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from roads import random_problem

    worst, fallbacks = 0.0, 0
    for seed in range(1000, 1000 + count):
        options = random_problem(seed)
        margin = options.pop("supply_margin")
        with warnings.catch_warnings(action="ignore"):  # of capacities that no diagram reaches
            task = build_task(**options)
        problem = Problem(task, task.conditions(0), margin)
        try:
            ours = SolverChain(problem, "riccati").first()
        except SolverError:
            fallbacks += 1
            continue
        for name in ("clarabel", "piqp", "highs"):
            if reference := next(SolverChain(problem, name).answers(), None):
                break
        assert reference is not None, f"no general solver answers on seed {seed}"
        worst = max(worst, abs(ours.cost - reference.cost) / abs(reference.cost))
    print(f"{count} random networks: at most {worst:.0e} from cvxpy, {fallbacks} fallbacks")


def main() -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--i80", type=Path, default=I80, help="the file I80_sirius.xml")
    parser.add_argument("--tntp", type=Path, default=I80.parents[1] / "tntp")
    parser.add_argument("--rounds", type=int, default=3)
    chosen = parser.parse_args()
    print(hardware())
    parts, of_i80 = set(chosen.only), {"hour", "peak", "day"}
    if parts & of_i80 and not has_i80(chosen.i80):
        parts -= of_i80
    if "hour" in parts:
        _hour(chosen.i80, chosen.rounds)
    print("| road | cells | steps | gap | time | iterations | memory |")
    if "peak" in parts:
        for gap in (1e-3, ACCURACY):
            _time(
                "I-80's peak", i80(chosen.i80, "14:00", "20:00"), gap, perturbation={"scale": 1.02}
            )
    if "day" in parts:
        _time("I-80's day", i80(chosen.i80), ACCURACY)
    if "length" in parts:
        _lengths(chosen.rounds)
    if "network" in parts:
        for routing in ("fixed", "controlled"):
            options = {"routing": routing, "actuators": None if routing == "controlled" else "all"}
            _time(
                f"six freeways, {routing} routing",
                crossing_freeways(),
                GAP_ON_LONG_ROADS,
                **options,
            )
    if "cities" in parts:
        _cities(chosen.tntp)
    if "agreement" in parts:
        _agreement(200)


if __name__ == "__main__":
    main()
