"""The flow variables of the relaxation, as sparse matrices over all steps at once, step-major.

A cell has one variable, its outflow, which splits by the turning ratios. A routed cell has one
for each exit: the traffic that is advised to take it, of which only the compliant share does.
Where turns are independent (see `Task.has_independent_turns`), every turn has its own variable.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ctm_gym.model import Indices
from ctm_gym.scenario import Floats
from ctm_gym.task import Task


class FlowMaps(NamedTuple):
    """What the M variables of each step stand for."""

    origin: Indices  # (M,) the cell that each leaves
    turn: Indices  # (M,) the turn that each is for, or −1 for a cell's whole outflow
    to_outflow: Any
    to_inflow: Any
    to_turns: Any


def flow_maps(task: Task) -> FlowMaps:
    """The matrices from the variables to cell outflows, cell inflows and turn flows."""
    cells, road = task.cells, task.cells.road
    steps, turns = cells.steps, len(road.turn_from)
    compliance = np.ones(turns) if task.has_independent_turns else task.actuator_map.compliance
    routed_turns = np.flatnonzero(compliance)
    unrouted_cells = np.setdiff1d(np.arange(cells.count), road.turn_from[routed_turns])
    origin = np.concatenate([unrouted_cells, road.turn_from[routed_turns]])
    turn = np.concatenate([np.full(len(unrouted_cells), -1), routed_turns])
    to_outflow = _block_diagonal(
        origin, np.arange(len(origin)), 1.0, (cells.count, len(origin)), steps
    )
    positions = len(unrouted_cells) + np.arange(len(routed_turns))
    to_turns = _block_diagonal(
        routed_turns, positions, compliance[routed_turns], (turns, len(origin)), steps
    )
    to_turns += share_map(task, (1 - compliance) * cells.turning_ratios.table()) @ to_outflow
    entering = _block_diagonal(road.turn_to, np.arange(turns), 1.0, (cells.count, turns), steps)
    return FlowMaps(origin, turn, to_outflow, entering @ to_turns, to_turns)


def largest_shares(task: Task) -> Floats:
    """The greatest turning ratio (T, E) that any action can give each turn."""
    compliance = task.actuator_map.compliance
    return compliance + (1 - compliance) * task.cells.turning_ratios.table()


def in_every_step(indices: Indices, size: int, steps: int) -> Indices:
    """The positions of `indices` in a step-major vector that has `size` entries for each step."""
    return (np.arange(steps)[:, None] * size + indices).ravel()


def turn_origins(task: Task) -> Indices:
    """For each step and turn, the index of its upstream cell in a step-major vector."""
    return in_every_step(task.cells.road.turn_from, task.cells.count, task.cells.steps)


def share_map(task: Task, shares: Floats) -> Any:
    """The matrix from what cells send to the flows on their turns, at `shares` (T, E)."""
    shape = shares.size, task.cells.steps * task.cells.count
    matrix = sparse.csr_array(
        (shares.flatten(), turn_origins(task), np.arange(shape[0] + 1)), shape
    )
    matrix.eliminate_zeros()
    return matrix


def _block_diagonal(
    rows: Indices, columns: Indices, values: Floats | float, shape: tuple[int, int], steps: int
) -> Any:
    """The block diagonal matrix with one copy of a sparse matrix for each step."""
    height, width = shape
    order = np.argsort(rows, kind="stable")
    entries = np.tile(np.broadcast_to(values, rows.shape)[order], steps)
    first = np.append(0, np.cumsum(np.tile(np.bincount(rows, minlength=height), steps)))
    arrays = entries, in_every_step(columns[order], width, steps), first
    return sparse.csr_array(arrays, shape=(steps * height, steps * width))
