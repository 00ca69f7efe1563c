"""The validated, immutable Scenario and its parts: links, diagrams, series and units.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from .days import Day
from .links import Link
from .loads import link_loads
from .network import Scenario
from .series import Floats, Series
from .units import number, quantity

__all__ = ["Day", "Floats", "Link", "Scenario", "Series", "link_loads", "number", "quantity"]
