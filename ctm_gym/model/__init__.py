"""The Cell Transmission Model: cells, the compiled step and costs.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from .adjoint import Gradients, step_back
from .cells import Cells, Indices, Road, Schedule, build_cells
from .compilation import aligned, compiled, inlined, kernel, reordering
from .costs import COSTS, Cost, CostLike, build_objective, custom_costs, waiting_cost
from .junctions import JUNCTIONS_HELP, JunctionRule
from .routes import downstream, mainline_before, merge_of, on_ramps, upstream
from .step import Traffic, advance, demand_and_supply, diagrams

__all__ = [
    "COSTS",
    "JUNCTIONS_HELP",
    "Cells",
    "Cost",
    "CostLike",
    "Gradients",
    "Indices",
    "JunctionRule",
    "Road",
    "Schedule",
    "Traffic",
    "advance",
    "aligned",
    "build_cells",
    "build_objective",
    "compiled",
    "custom_costs",
    "demand_and_supply",
    "diagrams",
    "downstream",
    "inlined",
    "kernel",
    "mainline_before",
    "merge_of",
    "on_ramps",
    "reordering",
    "step_back",
    "upstream",
    "waiting_cost",
]
