"""The convex relaxation of the control problem, in cvxpy.

It keeps conservation, and asks of flows only that they stay within demand and supply. Every
vector runs over all steps at once, step-major, so no Python code loops over time.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ctm_gym import InputError
from ctm_gym.envs.task import Conditions, Task
from ctm_gym.model.cells import Indices, Road
from ctm_gym.scenario.series import Floats


class Solution(NamedTuple):
    """A solver's answer, in vehicles and steps."""

    solver: str
    supply_margin: float
    cost: float
    tolerance: float  # by how much a cost may differ from this one and count as equal
    volume: Floats  # (T, N) x
    outflow: Floats  # (T, N) z
    turn_flow: Floats  # (T, E) f
    price: Floats  # (T, N) ζ, what one more vehicle in a cell at the start of a step costs


class Relaxation:
    """The FNC program under fixed routing, and the DTA program under controlled routing."""

    def __init__(self, task: Task, conditions: Conditions, supply_margin: float = 0.0) -> None:
        cells, road = task.cells, task.cells.road
        steps, count = cells.steps, cells.count
        self._task, self._supply_margin = task, supply_margin
        self.size = steps * count

        to_outflow, to_turns = _flow_maps(task)
        entering = _over_time(_selection(road.turn_to, count).T, steps)
        flows = cp.Variable(to_outflow.shape[1], nonneg=True)
        volume = cp.Variable(self.size)
        outflow, inflow = to_outflow @ flows, (entering @ to_turns) @ flows
        self._volume, self._outflow = volume, outflow
        self._flows, self._to_turns = flows, to_turns

        # What a cell holds is what it had a step before, plus what was added from outside.
        added = np.zeros((steps, count))
        added[0] = conditions.initial
        added[1:, road.sources] = conditions.inflow[:-1]
        previous = sparse.eye_array(self.size, k=-count, format="csr")
        capacity = conditions.capacity[:, road.link].ravel()
        self._conservation = volume == previous @ (volume + inflow - outflow) + added.ravel()
        self._constraints = [self._conservation]

        everywhere = np.ones(count, dtype=np.bool_)
        limits = partial(_limits, road, steps, volume, capacity)
        for where, demand in limits(everywhere, rising=True):
            self._constraints.append(outflow[where] <= demand)
        for where, supply in limits(~road.is_source, rising=False):
            self._constraints.append(inflow[where] <= (1.0 - supply_margin) * supply)
        if not task.optimum_is_reachable:  # each turn may carry up to its part of the demand
            routed = _ratio_map(task)
            diverges = np.diff(road.first_turn) > 1
            for where, demand in limits(diverges, rising=True):
                part = routed[:, where].tocsr()
                turns = np.flatnonzero(np.isin(_turn_origins(task), where))
                self._constraints.append(to_turns[turns] @ flows <= part[turns] @ demand)

        self._cost, self._unit = _total_cost(task, volume, outflow)
        self._progress = np.repeat(np.arange(steps, 0, -1.0), count) @ outflow
        program = self.problem()
        self.is_linear, self.is_conic = program.is_lp(), not program.is_qp()

    def problem(self, impatience: float = 0.0) -> Any:
        """The program. `impatience` is the reward for moving a vehicle on one step sooner."""
        objective = self._cost / self._unit
        if impatience:
            objective -= impatience * self._progress
        return cp.Problem(cp.Minimize(objective), self._constraints)

    def violation(self) -> float:
        """The most by which the last answer breaks a constraint, over its largest volume."""
        worst = np.max([np.max(constraint.violation()) for constraint in self._constraints])
        return float(worst / max(np.max(self._volume.value), 1.0))

    def solution(self, solver: str) -> Solution:
        """The last answer. Its cost is the task's own, without the reward for impatience."""
        task = self._task
        steps, cost = task.cells.steps, float(self._cost.value)
        volume = np.maximum(self._volume.value, 0.0).reshape(steps, -1)
        outflow = np.maximum(self._outflow.value, 0.0).reshape(steps, -1)
        turn_flow = np.maximum(self._to_turns @ self._flows.value, 0.0).reshape(steps, -1)
        # A delay near zero is the difference of two large terms, and only as exact as they are.
        weights = task.objective.weights
        gross = float(np.sum(volume @ weights.volume - outflow @ weights.outflow))
        tolerance = 1e-6 * abs(cost) + 1e-7 * (gross + self._unit)
        price = -self._unit * self._conservation.dual_value.reshape(steps, -1)
        return Solution(
            solver, self._supply_margin, cost, tolerance, volume, outflow, turn_flow, price
        )


def _limits(
    road: Road, steps: int, volume: Any, capacity: Floats, chosen: Any, rising: bool
) -> Iterator[tuple[Indices, Any]]:
    """The concave pieces whose minimum is the demand, or else the supply, of the chosen cells.

    Each comes with its positions in a vector over all steps and cells.
    """

    def spread(cells: Indices) -> Indices:
        return (np.arange(steps)[:, None] * len(chosen) + cells).ravel()

    rate = road.free_rate if rising else road.wave_rate
    if chosen.any():
        where = spread(np.flatnonzero(chosen))
        yield where, capacity[where]
    for parabolic in (False, True):
        if (cells := np.flatnonzero(chosen & (road.is_parabolic == parabolic))).size:
            where, jam = spread(cells), np.tile(road.jam_volume[cells], steps)
            amount = volume[where] if rising else jam - volume[where]
            if parabolic:  # u (1 − u / J) up to its peak at J / 2, and level beyond
                amount = cp.multiply(jam, 0.25 - cp.square(cp.pos(0.5 - amount / jam)))
            yield where, cp.multiply(np.tile(rate[cells], steps), amount)
    if (picked := chosen[road.piece_cell] & ((road.pieces[:, 0] > 0) == rising)).any():
        # A cell with k such pieces has them in k rounds, so no position repeats in one round.
        owners, lines = road.piece_cell[picked], road.pieces[picked]
        rank = np.arange(len(owners)) - np.searchsorted(owners, owners)
        for k in range(rank.max() + 1):
            where = spread(owners[rank == k])
            slope, intercept = np.tile(lines[rank == k], (steps, 1)).T
            yield where, cp.multiply(slope, volume[where]) + intercept


def _total_cost(task: Task, volume: Any, outflow: Any) -> tuple[Any, float]:
    """An episode's cost, and the size of its weights: solvers' tolerances suit weights near 1."""
    objective, cells = task.objective, task.cells
    if objective.own is None:
        linear, square, moving = (np.tile(each, cells.steps) for each in objective.weights)
        total = linear @ volume + moving @ outflow
        if square.any():
            total += cp.sum_squares(cp.multiply(np.sqrt(square), volume))
        return total, max(float(np.abs(each).max()) for each in objective.weights)
    shape = (cells.steps, cells.count)
    arguments = (cp.reshape(each, shape, order="C") for each in (volume, outflow))
    try:
        total = cp.sum(objective.own(*arguments))
    except Exception as error:
        raise InputError(
            f"the cost {objective.name} must be written with cvxpy's functions to be optimised, "
            f"but on cvxpy's variables it raised {error!r}"
        ) from error
    if not total.is_convex():
        raise InputError(f"the cost {objective.name} is not convex by cvxpy's rules")
    return total, objective.scale / float(cells.capacity.base[cells.road.link].sum())


def _turn_origins(task: Task) -> Indices:
    """For each step and turn, the position of the cell that it leaves."""
    cells = task.cells
    return (np.arange(cells.steps)[:, None] * cells.count + cells.road.turn_from).ravel()


def _ratio_map(task: Task) -> Any:
    """The matrix R from what cells send to the flows on their turns."""
    cells = task.cells
    selection = _selection(_turn_origins(task), cells.steps * cells.count)
    selection.data *= cells.turning_ratios.table().ravel()
    selection.eliminate_zeros()
    return selection


def _flow_maps(task: Task) -> tuple[Any, Any]:
    """Matrices from the program's flow variables to cell outflows and to turn flows."""
    cells = task.cells
    steps, turns = cells.steps, len(cells.road.turn_from)
    if task.routing == "fixed" and task.optimum_is_reachable:  # one variable a cell: f = R z
        return sparse.eye_array(steps * cells.count, format="csr"), _ratio_map(task)
    origins = np.concatenate([cells.road.turn_from, cells.sinks])  # one for each turn and each exit
    return (
        _over_time(_selection(origins, cells.count).T, steps),
        _over_time(_selection(np.arange(turns), len(origins)), steps),
    )


def _selection(columns: Any, width: int) -> Any:
    """The matrix whose row k picks entry ``columns[k]`` of a vector."""
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), width))


def _over_time(matrix: Any, steps: int) -> Any:
    return sparse.kron(sparse.eye_array(steps), matrix, format="csr")
