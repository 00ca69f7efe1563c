"""The optional microscopic simulator. SUMO itself is imported only when it is chosen.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from .export import write_sumo_files
from .settings import DRIVERS, Sumo

__all__ = ["DRIVERS", "Sumo", "write_sumo_files"]
