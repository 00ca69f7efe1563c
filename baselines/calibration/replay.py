"""Run a road without control as detectors would see it, and take derivatives back through that.

The step and its adjoint are the model's own. This loop differs from an environment's in that the
turning ratios are inputs too, and that it keeps only the means over each interval.
"""

from typing import Literal, NamedTuple

import numpy as np

from ctm_gym.model import (
    Cells,
    Cost,
    Gradients,
    JunctionRule,
    Road,
    Schedule,
    Traffic,
    advance,
    aligned,
    compiled,
    kernel,
    step_back,
)
from ctm_gym.scenario import Floats

_RULE = JunctionRule(fifo=1.0, priority=False)


class Inputs(NamedTuple):
    """The traffic of one day in vehicles and steps. Each of H rows holds for an equal time."""

    initial: Floats  # (N,)
    inflow: Floats  # (H, S)
    ratios: Floats  # (H, E)


class Nudging(NamedTuple):
    """A pull on each cell's volume toward a measured one, which makes and removes vehicles."""

    target: Floats  # (I, N)
    gain: Floats  # (I, N) the share of the difference that goes in each step


class Slopes(NamedTuple):
    """A loss's derivatives by the inputs and by the road."""

    inflow: Floats  # (H, S)
    ratios: Floats  # (H, E)
    capacity: Floats  # (L,)
    cells: Floats  # (5, N) by the free rate, wave rate, jam volume, critical volume and drop


class _Run(NamedTuple):
    """The arrays of B consecutive parts of a day, of T steps each."""

    road: Road
    rule: JunctionRule
    cost: Cost
    traffic: Traffic
    alpha: Floats  # (N, B)
    schedule: Schedule
    capacity: Floats  # (L, B)
    inflow: Floats  # (H / B, S, B)
    ratios: Floats  # (H / B, E, B)
    kept: Floats  # (I / B, N, B) after each step, nudging multiplies the volumes by this
    added: Floats  # (I / B, N, B) and adds this
    volumes: Floats  # (T, N, B) at the start of each step


class Replay:
    """One day on a road of fixed cells. `backward` differentiates the last `forward`.

    With several `parts`, these run side by side, which is several times faster. Each then starts
    from where the part before it ended in the previous run, and likewise for the derivatives. The
    results are exact once the inputs have stayed the same for as many runs as there are parts.
    """

    def __init__(
        self, cells: Cells, intervals: int, parts: int = 1, *, by_road: bool = True
    ) -> None:
        self._intervals, self._span = intervals, -(-intervals // parts)  # in the day, and in a part
        self._parts = parts = -(-intervals // self._span)
        steps, road = self._span * (cells.steps // intervals), cells.road
        self._traffic, self._d = Traffic.empty(road, parts), Gradients.zeros(road, parts, by_road)
        self._volumes = aligned(steps * cells.count, parts).reshape(steps, cells.count, parts)

    def _side_by_side(self, rows: Floats, mode: Literal["edge", "constant"]) -> Floats:
        """Turn a day's rows (H, K) into those of its parts (H / B, K, B)."""
        each = len(rows) // self._intervals * self._span
        padded = np.pad(rows, ((0, each * self._parts - len(rows)), (0, 0)), mode)
        return np.ascontiguousarray(padded.reshape(self._parts, each, -1).transpose(1, 2, 0))

    def _in_sequence(self, parts: Floats) -> Floats:
        rows = len(parts) // self._span * self._intervals
        return parts.transpose(2, 0, 1).reshape(len(parts) * self._parts, -1)[:rows]

    def forward(
        self, road: Road, capacity: Schedule, inputs: Inputs, nudging: Nudging | None = None
    ) -> Floats:
        """Return each cell's mean volume and mean outflow in each interval, (2, I, N)."""
        cells, volume = len(road.link), self._traffic.volume
        volume[:, 1:], volume[:, 0] = volume[:, :-1].copy(), inputs.initial
        target, gain = nudging or np.zeros((2, self._intervals, cells))
        self._run = _Run(
            road=road,
            rule=_RULE,
            cost=Cost(*np.zeros((5, cells))),
            traffic=self._traffic,
            alpha=aligned(cells, self._parts, 1.0),
            schedule=capacity,
            capacity=aligned(len(capacity.base), self._parts, capacity.base[:, None]),
            inflow=self._side_by_side(inputs.inflow, "edge"),
            ratios=self._side_by_side(inputs.ratios, "edge"),
            kept=self._side_by_side(1 - gain, "edge"),
            added=self._side_by_side(gain * target, "edge"),
            volumes=self._volumes,
        )
        means = np.zeros((2, self._span, cells, self._parts))
        _forward(self._run, means)
        return np.array([self._in_sequence(each) for each in means])

    def backward(self, d_means: Floats) -> Slopes:
        """Go back through the last run, given the derivative by its result."""
        d, run = self._d, self._run
        d.volume[:, :-1], d.volume[:, -1] = d.volume[:, 1:].copy(), 0.0
        d.capacity[:] = d.parameters[:] = 0.0
        d_inflow, d_ratios = np.zeros_like(run.inflow), np.zeros_like(run.ratios)
        d_parts = np.array([self._side_by_side(each, "constant") for each in d_means])
        _backward(run, d_parts, d, d_inflow, d_ratios)
        by_road = d.capacity.sum(axis=1), d.parameters[:5].sum(axis=2)
        return Slopes(self._in_sequence(d_inflow), self._in_sequence(d_ratios), *by_road)


@kernel
def _set_capacity(run: _Run, step: int) -> None:
    values = run.schedule.values
    for column, link in enumerate(run.schedule.varying):
        for b in range(run.capacity.shape[1]):
            run.capacity[link, b] = values[
                min(b * len(run.volumes) + step, len(values) - 1), column
            ]


@kernel
def _add(weight: float, source: Floats, target: Floats, kept: float) -> None:
    """Set `target` to its `kept` share plus a multiple of `source`."""
    for i in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[i, b] = kept * target[i, b] + weight * source[i, b]


@kernel
def _nudge(kept: Floats, added: Floats, weight: float, volume: Floats) -> None:
    for i in range(volume.shape[0]):
        for b in range(volume.shape[1]):
            volume[i, b] = kept[i, b] * volume[i, b] + weight * added[i, b]


@compiled
def _forward(run: _Run, means: Floats) -> None:
    steps, traffic = len(run.volumes), run.traffic
    hold, span = steps // len(run.inflow), steps // means.shape[1]
    for step in range(steps):
        _set_capacity(run, step)
        for i in range(traffic.volume.shape[0]):
            for b in range(traffic.volume.shape[1]):
                run.volumes[step, i, b] = traffic.volume[i, b]
        _add(1.0 / span, traffic.volume, means[0, step // span], 1.0)
        inputs = run.alpha, run.ratios[step // hold], run.capacity, run.inflow[step // hold]
        advance(run.road, run.rule, run.cost, traffic, *inputs)
        _add(1.0 / span, traffic.outflow, means[1, step // span], 1.0)
        _nudge(run.kept[step // span], run.added[step // span], 1.0, traffic.volume)


@compiled
def _backward(run: _Run, d_means: Floats, d: Gradients, d_inflow: Floats, d_ratios: Floats) -> None:
    steps = len(run.volumes)
    hold, span = steps // len(run.inflow), steps // d_means.shape[1]
    for step in range(steps - 1, -1, -1):
        row = step // hold
        _set_capacity(run, step)
        _nudge(run.kept[step // span], run.added[step // span], 0.0, d.volume)
        for source, cell in enumerate(run.road.sources):
            for b in range(d.volume.shape[1]):
                d_inflow[row, source, b] += d.volume[cell, b]
        if (step + 1) % span == 0:
            _add(1.0 / span, d_means[1, step // span], d.outflow, 0.0)
        inputs = run.volumes[step], run.alpha, run.ratios[row], run.capacity
        step_back(run.road, run.rule, run.cost, run.traffic, *inputs, d)
        _add(1.0, d.ratios, d_ratios[row], 1.0)
        _add(1.0 / span, d_means[0, step // span], d.volume, 1.0)
