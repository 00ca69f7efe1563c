"""The costs, defined once for the simulator and the optimiser."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import check_choice
from ..scenario.series import Floats
from .cells import Cells

_HOUR, _KM = 3600.0, 1000.0


class Cost(NamedTuple):
    """A step's cost ψ: the sum over cells of ``volume·x + squared_volume·x² + outflow·z``."""

    volume: Floats  # (N,)
    squared_volume: Floats  # (N,)
    outflow: Floats  # (N,)


class _Definition(NamedTuple):
    unit: str
    weights: Callable[[Cells], tuple[float, float, Floats | float]]


COSTS = {
    "travel_time": _Definition("veh·h", lambda c: (c.time_step / _HOUR, 0.0, 0.0)),
    "delay": _Definition(
        "veh·h", lambda c: (c.time_step / _HOUR, 0.0, -c.length / c.speed / _HOUR)
    ),
    "distance": _Definition("veh·km", lambda c: (0.0, 0.0, -c.length / _KM)),
    "volume": _Definition("veh·steps", lambda c: (1.0, 0.0, 0.0)),
    "quadratic": _Definition("veh²·steps", lambda c: (0.0, 1.0, 0.0)),
}


def build_cost(name: str, cells: Cells) -> Cost:
    """The weights of the cost called `name` on these cells."""
    check_choice("cost", name, COSTS)
    return Cost(*(np.full(cells.count, weight) for weight in COSTS[name].weights(cells)))


def cost_scale(cost: Cost, cells: Cells) -> float:
    """The size of one step's cost when every cell flows freely at its capacity.

    It is the larger of the volume terms and the outflow term, which cancel in `delay`.
    """
    flow = cells.capacity.base[cells.road.link]
    volume = flow / cells.road.free_rate
    held = cost.volume @ volume + cost.squared_volume @ volume**2
    return float(max(held, -cost.outflow @ flow))
