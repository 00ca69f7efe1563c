"""The flow variables of the relaxation, as sparse matrices over all steps at once, step-major."""

from typing import Any

import numpy as np
from scipy import sparse

from ctm_gym.envs.task import Task
from ctm_gym.model.cells import Indices


def turn_origins(task: Task) -> Indices:
    """For each step and turn, the position of the cell that it leaves."""
    cells = task.cells
    return (np.arange(cells.steps)[:, None] * cells.count + cells.road.turn_from).ravel()


def ratio_map(task: Task) -> Any:
    """The matrix R from what cells send to the flows on their turns."""
    cells = task.cells
    picking = _selection(turn_origins(task), cells.steps * cells.count)
    picking.data *= cells.turning_ratios.table().ravel()
    picking.eliminate_zeros()
    return picking


def flow_maps(task: Task) -> tuple[Any, Any, Any]:
    """Matrices from the program's flow variables to cell outflows, cell inflows and turn flows."""
    cells, road = task.cells, task.cells.road
    steps, turns = cells.steps, len(road.turn_from)
    if task.routing == "fixed" and task.optimum_is_reachable:  # one variable a cell: f = R z
        to_outflow, to_turns = sparse.eye_array(steps * cells.count, format="csr"), ratio_map(task)
    else:
        origins = np.concatenate([road.turn_from, cells.sinks])  # one for each turn and each exit
        to_outflow = _over_time(_selection(origins, cells.count).T, steps)
        to_turns = _over_time(_selection(np.arange(turns), len(origins)), steps)
    entering = _over_time(_selection(road.turn_to, cells.count).T, steps)
    return to_outflow, entering @ to_turns, to_turns


def _selection(columns: Any, width: int) -> Any:
    """The matrix whose row k picks entry ``columns[k]`` of a vector."""
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), width))


def _over_time(matrix: Any, steps: int) -> Any:
    return sparse.kron(sparse.eye_array(steps), matrix, format="csr")
