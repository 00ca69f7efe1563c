"""The Cell Transmission Model: cells, the compiled step and costs.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from .cells import Cells, Indices, Road, Schedule
from .compilation import compiled
from .costs import COSTS, Cost, CostLike, own_values, waiting_cost
from .junctions import JUNCTIONS_HELP, JunctionRule
from .step import Traffic, advance, demand_and_supply, diagrams

__all__ = [
    "COSTS",
    "JUNCTIONS_HELP",
    "Cells",
    "Cost",
    "CostLike",
    "Indices",
    "JunctionRule",
    "Road",
    "Schedule",
    "Traffic",
    "advance",
    "compiled",
    "demand_and_supply",
    "diagrams",
    "own_values",
    "waiting_cost",
]
