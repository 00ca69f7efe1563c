"""The convex relaxation of the control problem, in cvxpy.

It keeps conservation, and asks of flows only that they stay within demand and supply. Every
vector runs over all steps at once, step-major, so no Python code loops over time.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ctm_gym.envs.task import Conditions, Task
from ctm_gym.scenario.series import Floats


class Solution(NamedTuple):
    """A solver's answer, in vehicles and steps."""

    solver: str
    cost: float
    tolerance: float  # by how much a cost may differ from this one and count as equal
    volume: Floats  # (T, N) x
    outflow: Floats  # (T, N) z
    turn_flow: Floats  # (T, E) f


class Relaxation:
    """The FNC program under fixed routing, and the DTA program under controlled routing."""

    def __init__(self, task: Task, conditions: Conditions, supply_margin: float = 0.0) -> None:
        cells, road = task.cells, task.cells.road
        steps, count = cells.steps, cells.count
        self._task = task
        self.size = steps * count

        def each_step(values: Any) -> Any:
            return np.tile(values, steps)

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
        self._constraints = [
            volume == previous @ (volume + inflow - outflow) + added.ravel(),
            outflow <= cp.multiply(each_step(road.free_rate), volume),
            outflow <= capacity,
        ]
        limited = np.flatnonzero(each_step(~road.is_source))
        if limited.size:
            usable = 1.0 - supply_margin
            room = cp.multiply(each_step(road.wave_rate), each_step(road.jam_volume) - volume)
            self._constraints += [
                inflow[limited] <= usable * room[limited],
                inflow[limited] <= usable * capacity[limited],
            ]

        cost = task.cost
        self._cost = each_step(cost.volume) @ volume + each_step(cost.outflow) @ outflow
        self.is_linear = not cost.squared_volume.any()
        if not self.is_linear:
            weights = np.sqrt(each_step(cost.squared_volume))
            self._cost += cp.sum_squares(cp.multiply(weights, volume))
        # Solvers' tolerances suit weights near 1, whatever the unit of the cost.
        self._unit = max(float(np.abs(weights).max()) for weights in cost)
        self._progress = np.repeat(np.arange(steps, 0, -1.0), count) @ outflow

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
        gross = float(np.sum(volume @ task.cost.volume - outflow @ task.cost.outflow))
        tolerance = 1e-6 * abs(cost) + 1e-7 * (gross + self._unit)
        return Solution(solver, cost, tolerance, volume, outflow, turn_flow)


def _flow_maps(task: Task) -> tuple[Any, Any]:
    """Matrices from the program's flow variables to cell outflows and to turn flows."""
    cells = task.cells
    steps, turns = cells.steps, len(cells.turn_from)
    if task.routing == "fixed":  # one variable for each cell: f = R z
        ratios = sparse.diags_array(
            cells.turning_ratios.table().ravel(), shape=(steps * turns,) * 2
        )
        to_turns = (ratios @ _over_time(_selection(cells.turn_from, cells.count), steps)).tocsr()
        to_turns.eliminate_zeros()
        return sparse.eye_array(steps * cells.count, format="csr"), to_turns
    origins = np.concatenate([cells.turn_from, cells.sinks])  # one for each turn and each exit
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
