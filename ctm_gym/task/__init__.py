"""A control problem on a road, and the compiled loop that runs a batch of its episodes.

The names below are what `ctm_baselines` may import from this folder. They are not public.
"""

from ..scenario.perturbation import NOMINAL, SETTINGS, Perturbation, PerturbationLike, plain_values
from .action_forms import LARGEST_CHANGE, action_space, continuous_rows
from .actions import UNITS, Action, ActionLayout, ControlRange, entry_of, level_of
from .batch import Batch, Snapshot
from .centring import centre, uncentre
from .custom import episode_of
from .differentiable import (
    ROAD_PARAMETERS,
    DifferentiableBatch,
    check_differentiable,
    cost_and_gradient,
)
from .disturbances import DERIVED_SEEDS, successors
from .faults import intervals_late
from .identity import identity_of
from .local import COLUMNS, LocalLayout
from .options import OPERATION_KEYS, TEXT_OPTIONS, AsText, TaskOptions
from .playing import NEVER, new_play
from .pooling import Pooled
from .refereeing import Referee, no_episodes_elsewhere, referee, watched_by
from .reset_options import ResetOptions, episode_task
from .road_view import describe_road
from .sensors import Observation
from .simulator import Simulator
from .task import Conditions, Task, as_seeds, build_task

__all__ = [
    "COLUMNS",
    "DERIVED_SEEDS",
    "LARGEST_CHANGE",
    "NEVER",
    "NOMINAL",
    "OPERATION_KEYS",
    "ROAD_PARAMETERS",
    "SETTINGS",
    "TEXT_OPTIONS",
    "UNITS",
    "Action",
    "ActionLayout",
    "AsText",
    "Batch",
    "Conditions",
    "ControlRange",
    "DifferentiableBatch",
    "LocalLayout",
    "Observation",
    "Perturbation",
    "PerturbationLike",
    "Pooled",
    "Referee",
    "ResetOptions",
    "Simulator",
    "Snapshot",
    "Task",
    "TaskOptions",
    "action_space",
    "as_seeds",
    "build_task",
    "centre",
    "check_differentiable",
    "continuous_rows",
    "cost_and_gradient",
    "describe_road",
    "entry_of",
    "episode_of",
    "episode_task",
    "identity_of",
    "intervals_late",
    "level_of",
    "new_play",
    "no_episodes_elsewhere",
    "plain_values",
    "referee",
    "successors",
    "uncentre",
    "watched_by",
]
