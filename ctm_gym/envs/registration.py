"""The environment ids."""

from copy import deepcopy
from typing import Any

import gymnasium

# Each id's arguments, and the inflow noise of its published results, which is the default of -v1.
_IDS: dict[str, tuple[dict[str, Any], float | None]] = {
    "CTM": ({}, None),
    "CTM-Como": ({"scenario": "como"}, 0.2),
    "CTM-ComoDTA": ({"scenario": "como", "routing": "controlled"}, 0.2),
    "CTM-ComoSteady": ({"scenario": "como-steady"}, None),
    "CTM-Spillback": ({"scenario": "spillback"}, None),
    "CTM-Merge": ({"scenario": "merge"}, 0.1),
    "CTM-Corridor": ({"scenario": "corridor"}, 0.1),
    "CTM-Detour": ({"scenario": "detour"}, 0.1),
}
_FOR_LEARNING = {"observation": "centred", "reward": "refund"}

TASKS: dict[str, dict[str, Any]] = {f"{name}-v0": given for name, (given, _) in _IDS.items()} | {
    f"{name}-v1": given | _FOR_LEARNING | ({"perturbation": {"noise": noise}} if noise else {})
    for name, (given, noise) in _IDS.items()
}
# These scenarios have a perturbation of their own.
_UNCERTAIN = {
    "MergeUncertain": "merge-uncertain",
    "CorridorUncertain": "corridor-uncertain",
    "WorkZone": "work-zone",
}
TASKS |= {f"CTM-{name}-v1": {"scenario": road} | _FOR_LEARNING for name, road in _UNCERTAIN.items()}


def register_environments() -> None:
    """Make every id known to `gymnasium.make` and `gymnasium.make_vec`."""
    for env_id, arguments in TASKS.items():
        gymnasium.register(
            env_id,
            entry_point="ctm_gym:CTMEnv",
            vector_entry_point="ctm_gym:CTMVectorEnv",
            kwargs=deepcopy(arguments),
        )
