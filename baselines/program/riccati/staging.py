"""Presolve the relaxation of relaxation.py, and write it as a multistage program.

A forward pass computes an upper bound on every volume and flow. The bounds remove the flows that
must be zero, which would leave the program no interior; the constraints that cannot bind; and the
passive sinks, which never hold traffic back and whose cost is linear in their inflow.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ctm_gym.model import Indices, Road, compiled
from ctm_gym.scenario import Floats

from ..flows import FlowMaps, flow_maps, in_every_step, largest_shares, share_map, turn_origins
from ..solution import Flows, Problem
from .csr import CsrMatrix
from .interior import Program
from .newton import Dynamics, Newton


class _Limits(NamedTuple):
    """Constraints ``flows·u ≤ slope·x[position] + intercept``, with step-major positions."""

    flows: Any
    position: Indices
    slope: Floats
    intercept: Floats


_Line = tuple[Indices, Floats, Floats]
"""The positions, slopes and intercepts of a limit on demand or supply."""


class _UpperBounds(NamedTuple):
    """Upper bounds, over all plans, for each step and cell; each is (T, N)."""

    volume: Floats
    outflow: Floats
    inflow: Floats  # if the cell took all that can be sent to it


class Staging:
    """A task's multistage program, and conversion between its variables and trajectories."""

    def __init__(self, problem: Problem) -> None:
        task, conditions, supply_margin, self._meter_limits = problem
        cells, road = task.cells, task.cells.road
        self._task = task
        self._kept_supply = 1.0 - supply_margin
        self._capacity = conditions.capacity[:, road.link]
        self._added = conditions.added(road)
        ratios = largest_shares(task)
        self._upper = upper = _UpperBounds(*np.zeros((3, cells.steps, cells.count)))
        _propagate_bounds(road, ratios, self._capacity, self._added, upper)
        self._passive = self._passive_sinks()
        self._kept = np.setdiff1d(np.arange(cells.count), self._passive)

        maps = flow_maps(task)
        self._origin, self._turn = maps.origin, maps.turn
        max_inputs = upper.outflow[:, maps.origin].ravel()
        self._usable = usable = (max_inputs > 0) & self._can_flow(maps, ratios)
        self._to_outflow = maps.to_outflow[:, usable].tocsr()
        self._to_inflow = maps.to_inflow[:, usable].tocsr()
        self._to_turns = maps.to_turns[:, usable].tocsr()
        self._max_inputs = max_inputs[usable]
        effects = (maps.to_inflow - maps.to_outflow).tocsr()
        self._dynamics = Dynamics(
            effects[in_every_step(self._kept, cells.count, cells.steps)],
            usable.reshape(cells.steps, -1),
            self._added.take(self._kept, axis=1),
        )
        cost = task.objective.weights
        self._curvature = np.tile(2 * cost.squared_volume[self._kept] / cost.unit, cells.steps)
        matrix, self._limit, self._softness = self._assemble(*self._all_limits())
        self._matrix = CsrMatrix.of(matrix)
        self.newton = Newton(self._dynamics, matrix, self._curvature)

    def program(self, progress_reward: float) -> Program:
        """The program, with costs divided by the size of their weights."""
        cost, steps = self._task.objective.weights, self._task.cells.steps
        outflow_cost, price = self._sink_prices(progress_reward)
        next_price = np.vstack([price[1:], np.zeros(price.shape[1])])
        on_flows = (
            self._to_outflow.T @ outflow_cost.ravel() + self._to_inflow.T @ next_price.ravel()
        )
        return Program(
            dynamics=self._dynamics,
            matrix=self._matrix,
            newton=self.newton,
            limit=self._limit,
            softness=self._softness,
            linear=np.concatenate([np.tile(cost.volume[self._kept] / cost.unit, steps), on_flows]),
            curvature=self._curvature,
            constant=float(np.sum(price * self._added)),
            max_inputs=self._max_inputs,
        )

    def inputs(self, outflow: Floats, turn_flow: Floats) -> Floats:
        """The program's inputs for outflows (T, N) and turn flows (T, E)."""
        chosen = outflow[:, self._origin]
        is_turn = self._turn >= 0
        chosen[:, is_turn] = turn_flow[:, self._turn[is_turn]]
        return np.extract(self._usable, chosen)

    def traffic(self, point: Floats) -> Flows:
        """The trajectory at a point of the program."""
        steps, passive = self._task.cells.steps, self._passive
        states, inputs = np.split(np.maximum(point, 0.0), [steps * len(self._kept)])
        outflow, inflow, turn_flow = (
            (matrix @ inputs).reshape(steps, -1)
            for matrix in (self._to_outflow, self._to_inflow, self._to_turns)
        )
        volume = np.empty_like(outflow)
        volume[:, self._kept] = states.reshape(steps, -1)
        rate, arriving = self._task.cells.road.free_rate[passive], self._added[:, passive]
        arriving[1:] += inflow[:-1, passive]
        volume[:, passive] = _decaying_sum(np.ascontiguousarray(arriving), rate)
        outflow[:, passive] = rate * volume[:, passive]
        return Flows(volume, outflow, turn_flow)

    def prices(self, of_states: Floats, progress_reward: float) -> Floats:
        """The price (T, N) of a vehicle in every cell, from those of the program's states."""
        _, price = self._sink_prices(progress_reward)
        price[:, self._kept] = of_states.reshape(len(price), -1)
        return price

    def _sink_prices(self, progress_reward: float) -> tuple[Floats, Floats]:
        """What an outflow costs, and what a vehicle in a passive sink costs until it has left."""
        cost, cells, passive = self._task.objective.weights, self._task.cells, self._passive
        steps_left = np.arange(cells.steps, 0, -1.0)[:, None]
        outflow_cost = cost.outflow / cost.unit - progress_reward * steps_left
        rate = cells.road.free_rate[passive]
        price = np.zeros_like(outflow_cost)
        each_step = cost.volume[passive] / cost.unit + rate * outflow_cost[:, passive]
        price[:, passive] = _decaying_sum(np.ascontiguousarray(each_step[::-1]), rate)[::-1]
        return outflow_cost, price

    def _passive_sinks(self) -> Indices:
        """The sinks with a linear cost that never refuse a vehicle and never reach capacity."""
        cells, road, cost = self._task.cells, self._task.cells.road, self._task.objective.weights
        sinks = cells.sinks[~road.is_source[cells.sinks] & (cost.squared_volume[cells.sinks] == 0)]
        sinks = np.setdiff1d(sinks, road.piece_cell)
        arriving, capacity = self._added[:, sinks], self._capacity[:, sinks]
        arriving[1:] += self._upper.inflow[:-1, sinks]
        volume = _decaying_sum(np.ascontiguousarray(arriving), road.free_rate[sinks])
        supply = np.minimum(road.wave_rate[sinks] * (road.jam_volume[sinks] - volume), capacity)
        fits = self._upper.inflow[:, sinks] <= self._kept_supply * supply
        flows_freely = road.free_rate[sinks] * volume <= capacity
        return np.extract((fits & flows_freely).all(axis=0), sinks)

    def _can_flow(self, maps: FlowMaps, ratios: Floats) -> Any:
        """Whether each variable leaves a kept cell, and feeds no closed cell or unused turn."""
        cells = self._task.cells
        can_flow = np.tile(np.isin(maps.origin, self._kept), cells.steps)
        can_flow &= maps.to_inflow.T @ (self._capacity == 0).ravel() == 0
        if self._task.has_independent_turns:
            can_flow &= maps.to_turns.T @ (ratios == 0).ravel() == 0
        return can_flow

    def _demands_and_supplies(self) -> tuple[list[_Line], list[_Line]]:
        """The sloping lines of the kept cells' diagrams, and their capacities where those bind."""
        cells, road, upper = self._task.cells, self._task.cells.road, self._upper
        capacity = self._capacity.ravel()
        by_cell = np.arange(capacity.size).reshape(self._capacity.shape)
        demands: list[_Line] = []
        supplies: list[_Line] = []
        ones = np.ones(cells.steps)
        for cell, slope, intercept in _lines(road):
            if cell not in self._passive:
                side = demands if slope > 0 else supplies
                side.append((by_cell[:, cell], slope * ones, intercept * ones))
        where = in_every_step(self._kept, cells.count, cells.steps)
        capped = where[capacity[where] < (road.free_rate * upper.volume).ravel()[where]]
        demands.append((capped, np.zeros(len(capped)), capacity[capped]))
        capped = where[capacity[where] * self._kept_supply < upper.inflow.ravel()[where]]
        supplies.append((capped, np.zeros(len(capped)), capacity[capped]))
        return demands, supplies

    def _flow_limits(self) -> Iterator[_Limits]:
        """The demand and supply constraints and, if turns are independent, each turn's demand."""
        task, upper = self._task, self._upper
        demands, supplies = self._demands_and_supplies()
        where, slope, intercept = map(np.concatenate, zip(*demands, strict=True))
        yield _Limits(self._to_outflow[where], where, slope, intercept)
        if task.has_independent_turns:
            parts = share_map(task, largest_shares(task))[:, where].tocoo()
            turn, line = (index[parts.data < 1] for index in parts.coords)
            ratio = parts.data[parts.data < 1]
            origin = turn_origins(task)[turn]
            yield _Limits(
                self._to_turns[turn], origin, ratio * slope[line], ratio * intercept[line]
            )
        where, slope, intercept = map(np.concatenate, zip(*supplies, strict=True))
        slope, intercept = self._kept_supply * slope, self._kept_supply * intercept
        binds = upper.inflow.ravel()[where] > slope * upper.volume.ravel()[where] + intercept
        where = where[binds]
        yield _Limits(self._to_inflow[where], where, slope[binds], intercept[binds])

    def _rate_limits(self) -> Iterator[_Limits]:
        """Yield the meters' least and greatest rates, wherever they can bind."""
        if (limits := self._meter_limits) is None:
            return
        position = np.arange(self._capacity.size).reshape(self._capacity.shape)[:, limits.cells]
        max_outflow = self._upper.outflow[:, limits.cells]
        for sign, rate, binds in (
            (-1.0, limits.least, (limits.least > 0) & (max_outflow > 0)),
            (1.0, limits.greatest, limits.greatest < max_outflow),
        ):
            where = position[binds]
            yield _Limits(
                sign * self._to_outflow[where], where, np.zeros(len(where)), sign * rate[binds]
            )

    def _all_limits(self) -> tuple[_Limits, Floats]:
        """Return every constraint, and its softness. The soft ones come first."""
        cost, count = self._task.objective.weights, self._task.cells.count
        inputs = len(self._max_inputs)
        origin = in_every_step(self._origin, count, self._task.cells.steps)[self._usable]
        negated = sparse.csr_array(
            (-np.ones(inputs), np.arange(inputs), np.arange(inputs + 1)), (inputs, inputs)
        )
        nonnegativity = _Limits(negated, origin, np.zeros(inputs), np.zeros(inputs))
        over = np.flatnonzero((cost.overflow > 0) & (self._upper.volume > cost.storage))
        no_flows = sparse.csr_array((len(over), inputs))
        storage_limits = _Limits(no_flows, over, -np.ones(len(over)), cost.storage[over % count])
        rate_limits = list(self._rate_limits())
        parts = [storage_limits, *rate_limits, nonnegativity, *self._flow_limits()]
        flows, *vectors = zip(*parts, strict=True)
        limits = _Limits(sparse.vstack(flows, format="csr"), *map(np.concatenate, vectors))
        softness = np.zeros(len(limits.position))
        softness[: len(over)] = cost.unit / (2 * cost.overflow[over % count])
        if self._meter_limits is not None:
            end = len(over) + sum(len(part.position) for part in rate_limits)
            softness[len(over) : end] = cost.unit / (2 * self._meter_limits.weight)
        return limits, softness

    def _assemble(self, limits: _Limits, softness: Floats) -> tuple[Any, Floats, Floats]:
        """Return the program's matrix, limits and softness, in the order of steps and cells."""
        steps, count = self._capacity.shape
        flows, position, slope, limit = limits
        states = steps * len(self._kept)
        state_of = np.full((steps, count), -1)
        state_of[:, self._kept] = np.arange(states).reshape(steps, -1)
        # A hard constraint whose flows were all removed holds in every reachable state.
        needed = np.flatnonzero((np.diff(flows.indptr) > 0) | (softness > 0))
        order = needed[np.argsort(position[needed], kind="stable")]
        flows, shape = flows[order], (len(order), states + flows.shape[1])
        on_flows = flows.data, flows.indices + states, flows.indptr
        on_states = -slope[order], state_of.ravel()[position[order]], np.arange(len(order) + 1)
        matrix = sparse.csr_array(on_states, shape) + sparse.csr_array(on_flows, shape)
        return matrix, limit[order], softness[order]


def _lines(road: Road) -> Iterator[tuple[int, float, float]]:
    """The sloping lines of each cell's diagram: rising ones limit demand, falling ones supply."""
    for cell, (free, wave) in enumerate(zip(road.free_rate, road.wave_rate, strict=True)):
        yield cell, free, 0.0
        if not road.is_source[cell]:
            yield cell, -wave, wave * road.jam_volume[cell]
    for cell, (slope, intercept) in zip(road.piece_cell, road.pieces, strict=True):
        if slope > 0 or not road.is_source[cell]:
            yield cell, slope, intercept


@compiled
def _decaying_sum(arriving: Floats, rate: Floats) -> Floats:
    """Cumulative sums down each column that decay by the fraction `rate` in each step."""
    total = arriving.copy()
    for step in range(1, len(total)):
        for j in range(len(rate)):
            total[step, j] += (1.0 - rate[j]) * total[step - 1, j]
    return total


@compiled
def _propagate_bounds(
    road: Road, ratios: Floats, capacity: Floats, added: Floats, upper: _UpperBounds
) -> None:
    volume, outflow, inflow = upper
    steps, cells = volume.shape
    for t in range(steps):
        for i in range(cells):
            max_volume = added[t, i]
            if t > 0:
                max_volume += volume[t - 1, i] + min(inflow[t - 1, i], capacity[t - 1, i])
            volume[t, i] = max_volume if road.is_source[i] else min(max_volume, road.jam_volume[i])
            outflow[t, i] = min(road.free_rate[i] * volume[t, i], capacity[t, i])
        for turn, j in enumerate(road.turn_to):
            inflow[t, j] += ratios[t, turn] * outflow[t, road.turn_from[turn]]
