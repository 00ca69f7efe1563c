"""The optional second simulator. SUMO itself is imported only when it is chosen.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from .export import write_sumo_files
from .process import check_free
from .road import check_task
from .settings import DRIVERS, SIMULATORS, Drivers, Sumo, choose_simulator, describe_sumo
from .simulator import SumoSimulator

__all__ = [
    "DRIVERS",
    "SIMULATORS",
    "Drivers",
    "Sumo",
    "SumoSimulator",
    "check_free",
    "check_task",
    "choose_simulator",
    "describe_sumo",
    "write_sumo_files",
]
