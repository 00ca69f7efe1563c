"""Freeway traffic control on the Cell Transmission Model, as a Gymnasium environment.

The names in `__all__` are the public interface; the modules below are internal.
"""

from .envs.multi_agent import parallel_env
from .envs.registration import register_environments as _register_environments
from .envs.single import CTMEnv
from .envs.vector import CTMVectorEnv
from .errors import InputError
from .importers.convert import import_scenario
from .scenario.network import Scenario
from .storage.loading import load_scenario, shipped_scenarios
from .storage.saving import save_scenario
from .task.interface import State

__all__ = [
    "CTMEnv",
    "CTMVectorEnv",
    "InputError",
    "Scenario",
    "State",
    "import_scenario",
    "load_scenario",
    "parallel_env",
    "save_scenario",
    "shipped_scenarios",
]

_register_environments()
