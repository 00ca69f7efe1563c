"""A control problem on a road, and the compiled loop that runs a batch of its episodes.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from .actions import Action, ActionLayout
from .batch import Batch
from .disturbances import DERIVED_SEEDS
from .identity import identity_of
from .observations import Observation
from .perturbation import NOMINAL, RULES, Perturbation, PerturbationLike
from .task import ROUTINGS, Conditions, Task, TaskOptions, build_task

__all__ = [
    "DERIVED_SEEDS",
    "NOMINAL",
    "ROUTINGS",
    "RULES",
    "Action",
    "ActionLayout",
    "Batch",
    "Conditions",
    "Observation",
    "Perturbation",
    "PerturbationLike",
    "Task",
    "TaskOptions",
    "build_task",
    "identity_of",
]
