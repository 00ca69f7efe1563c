"""The environment ids, and the scenario and options that each one stands for."""

from copy import deepcopy
from typing import Any

_ARGUMENTS: dict[str, dict[str, Any]] = {
    "CTM": {},
    "CTM-Como": {"scenario": "como"},
    "CTM-ComoDTA": {"scenario": "como", "routing": "controlled"},
    "CTM-ComoSteady": {"scenario": "como-steady"},
    "CTM-Spillback": {"scenario": "spillback"},
    "CTM-Merge": {"scenario": "merge"},
    "CTM-Corridor": {"scenario": "corridor"},
    "CTM-Detour": {"scenario": "detour"},
}
# These scenarios state a perturbation in their files.
_V1_ONLY: dict[str, dict[str, Any]] = {
    "CTM-MergeUncertain": {"scenario": "merge-uncertain"},
    "CTM-CorridorUncertain": {"scenario": "corridor-uncertain"},
    "CTM-WorkZone": {"scenario": "work-zone"},
    "CTM-Commuter": {"scenario": "commuter"},
    "CTM-Tunnel": {"scenario": "tunnel"},
    "CTM-Region": {"scenario": "region"},
}
# The inflow noise of each scenario's published results, which is the default of -v1.
_NOISE = {"como": 0.2, "merge": 0.1, "corridor": 0.1, "detour": 0.1}


def _for_learning(name: str) -> dict[str, Any]:
    arguments = (_ARGUMENTS | _V1_ONLY)[name] | {"observation": "centred", "reward": "refund"}
    if arguments.get("scenario") in _NOISE:
        arguments["perturbation"] = {"noise": _NOISE[arguments["scenario"]]}
    return arguments


TASKS = {f"{name}-v0": arguments for name, arguments in _ARGUMENTS.items()}
TASKS |= {f"{name}-v1": _for_learning(name) for name in _ARGUMENTS | _V1_ONLY}
FREEWAYS = "CTM-Freeways-v1"  # which is no one task, as its road changes with every episode


def is_freeways(name: object) -> bool:
    """Whether `name` is the id of the generated freeways."""
    return name in (FREEWAYS, f"ctm_gym:{FREEWAYS}")


def arguments_of(name: object) -> dict[str, Any]:
    """Return the scenario and options of an id, or nothing if `name` is no id."""
    env_id = name.removeprefix("ctm_gym:") if isinstance(name, str) else None
    if env_id not in TASKS:
        return {}
    defaults = {"scenario": "como", "observation": "plain", "reward": "cost"}
    return defaults | deepcopy(TASKS[env_id])
