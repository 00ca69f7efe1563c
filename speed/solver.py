"""Time the Riccati solver beside the general ones on I-80, and check it on random networks."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import piqp
from scipy import sparse
from timing import I80, alternate, hardware, has_i80, i80, in_new_process, peak_memory, seconds

from ctm_baselines import SolverError
from ctm_baselines.program.relaxation import Relaxation
from ctm_baselines.program.riccati.solver import Riccati
from ctm_baselines.program.solution import ACCURACY, Problem, cost_unit
from ctm_baselines.program.solvers import SolverChain
from ctm_gym.task.task import build_task

PARTS = ("hour", "peak", "day", "agreement")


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


def _long(path: Path, start: str | None, end: str | None, scale: float) -> None:
    hour = partial(seconds, partial(_riccati, _problem(path, "15:00", "16:00")))
    hour()
    before, taken = hour(), seconds(partial(_riccati, _problem(path, start, end, scale)))
    print(
        f"{f'{start} to {end}' if start else 'whole day'} at inflow × {scale}: {taken:.1f} s, "
        f"{2 * taken / (before + hour()):.1f} × one hour, "
        f"{peak_memory():.2f} GB",
        flush=True,
    )


def _agreement(count: int) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from roads import random_problem

    worst, fallbacks = 0.0, 0
    for seed in range(1000, 1000 + count):
        options = random_problem(seed)
        margin, task = options.pop("supply_margin"), build_task(**options)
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
    parser.add_argument("--rounds", type=int, default=3)
    chosen = parser.parse_args()
    print(hardware())
    if set(chosen.only) != {"agreement"} and not has_i80(chosen.i80):
        chosen.only = set(chosen.only) & {"agreement"}
    if "hour" in chosen.only:
        _hour(chosen.i80, chosen.rounds)
    windows = [("14:00", "20:00", scale) for scale in (1.0, 1.02, 1.05) if "peak" in chosen.only]
    for window in [*windows, *[(None, None, 1.0)] * ("day" in chosen.only)]:
        in_new_process(_long, chosen.i80, *window)
    if "agreement" in chosen.only:
        _agreement(200)


if __name__ == "__main__":
    main()
