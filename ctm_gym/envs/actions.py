"""What each entry of an action means, and conversion between actions and controls."""

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..model.cells import Cells, Indices, Schedule
from ..model.compiled import compiled
from ..scenario.series import Floats

Action = NDArray[np.float32]


class ActionLayout:
    """The layout of an action: α for each cell, then a weight for each controlled turn.

    Attributes:
        names: one for each entry, such as ``meter:c1``, ``speed:c2`` or ``route:c2>c3``.
    """

    def __init__(self, cells: Cells, link_ids: list[str], controlled: bool) -> None:
        road = cells.road
        ways_out = np.diff(road.first_turn)
        routed = (ways_out > 1) & controlled
        self._cells = cells
        self._turns = np.flatnonzero(routed[cells.road.turn_from])
        # Diverge k has the weights from _first_weight[k] up to _first_weight[k + 1].
        self._first_weight = np.concatenate([[0], np.cumsum(ways_out[routed])])
        ends = zip(cells.road.turn_from[self._turns], road.turn_to[self._turns], strict=True)
        self.names = tuple(
            f"{'meter' if source else 'speed'}:{name}"
            for name, source in zip(cells.names, road.is_source, strict=True)
        ) + tuple(f"route:{link_ids[road.link[i]]}>{link_ids[road.link[j]]}" for i, j in ends)

    @property
    def turns(self) -> Indices:
        """The index, among all the model's turns, of each controlled one."""
        return self._turns.copy()

    def space(self) -> Box:
        """A new action space."""
        return Box(-1.0, 1.0, (len(self.names),), np.float32)

    def encode(self, alpha: ArrayLike = 1.0, turning_ratios: ArrayLike | None = None) -> Action:
        """The action that sets these controls; with no arguments, the no-control action.

        Args:
            alpha: one value for all cells, or one for each.
            turning_ratios: one for each ``route:`` entry. With None, every weight is zero, and
                drivers follow the scenario's own ratios.
        """
        parts = []
        for what, values, size in (
            ("alpha", alpha, self._cells.count),
            ("turning_ratios", 0.0 if turning_ratios is None else turning_ratios, len(self._turns)),
        ):
            part = np.asarray(values, dtype=np.float64)
            if part.shape not in {(), (size,)}:
                raise InputError(f"{what} must have shape ({size},), not {part.shape}")
            if not np.all((part >= 0) & (part <= 1)):
                raise InputError(f"{what} must lie between 0 and 1")
            parts.append(np.broadcast_to(part, size))
        return (2 * np.concatenate(parts) - 1).astype(np.float32)

    def decode(self, action: ArrayLike, step: int = 0) -> tuple[Floats, Floats]:
        """The α of each cell and the ratio of each ``route:`` entry that `action` sets.

        `step` matters only to a diverge whose weights are all zero.
        """
        if not 0 <= step < self._cells.steps:
            raise InputError(f"step must be from 0 to {self._cells.steps - 1}, not {step}")
        alpha = np.empty((self._cells.count, 1))
        ratios = self._cells.turning_ratios.base[:, None].copy()
        self.apply(self.checked(action, None), step, alpha, ratios)
        return alpha[:, 0], ratios[self._turns, 0]

    def checked(self, action: ArrayLike, batch: int | None) -> Action:
        """One action, or a batch of them, as float32 rows; anything else is refused."""
        size = len(self.names)
        try:
            array = np.asarray(action)
        except (TypeError, ValueError) as error:
            raise InputError(f"the action is not an array of numbers: {error}") from None
        if array.dtype.kind not in "fiu":
            raise InputError(f"the action is not an array of numbers: it holds {array.dtype}")
        shape = (size,) if batch is None else (batch, size)
        if array.shape != shape:
            raise InputError(f"the action must have shape {shape}, not {array.shape}")
        if array.dtype != np.float32:
            array = np.clip(array, -1.0, 1.0)  # first, so that a huge value cannot overflow
        rows = np.ascontiguousarray(array, dtype=np.float32).reshape(-1, size)
        if (position := _first_nan(rows)) >= 0:
            row, entry = divmod(position, size)
            whose = "" if batch is None else f" of environment {row}"
            raise InputError(f"the action{whose} is NaN at entry {entry} ({self.names[entry]})")
        return rows

    def apply(self, rows: Action, step: int, alpha: Floats, ratios: Floats) -> None:
        """Write the controls of checked actions into `alpha` (N, B) and `ratios` (E, B)."""
        schedule = self._cells.turning_ratios
        _decode(rows, step, schedule, self._turns, self._first_weight, alpha, ratios)


@compiled
def _first_nan(rows: Action) -> int:
    for position, value in enumerate(rows.ravel()):
        if np.isnan(value):
            return position
    return -1


@compiled
def _level(entry: float) -> float:
    return min(max((np.float64(entry) + 1.0) / 2.0, 0.0), 1.0)


@compiled
def _follow_scenario(step: int, schedule: Schedule, turns: Indices, ratios: Floats) -> None:
    for turn in turns:
        ratios[turn, :] = schedule.base[turn]
    for column, turn in enumerate(schedule.varying):
        ratios[turn, :] = schedule.values[step, column]


@compiled
def _decode(
    rows: Action,
    step: int,
    schedule: Schedule,
    turns: Indices,
    first_weight: Indices,
    alpha: Floats,
    ratios: Floats,
) -> None:
    cells, batch = alpha.shape
    for i in range(cells):
        for b in range(batch):
            alpha[i, b] = _level(rows[b, i])
    _follow_scenario(step, schedule, turns, ratios)
    for diverge in range(len(first_weight) - 1):
        first, end = first_weight[diverge], first_weight[diverge + 1]
        for b in range(batch):
            total = 0.0
            for k in range(first, end):
                total += _level(rows[b, cells + k])
            if total > 0.0:
                for k in range(first, end):
                    ratios[turns[k], b] = _level(rows[b, cells + k]) / total
