"""The environment ids."""

import gymnasium

TASKS: dict[str, dict[str, str]] = {
    "CTM-v0": {},
    "CTM-Como-v0": {"scenario": "como"},
    "CTM-ComoDTA-v0": {"scenario": "como", "routing": "controlled"},
    "CTM-ComoSteady-v0": {"scenario": "como-steady"},
    "CTM-Spillback-v0": {"scenario": "spillback"},
    "CTM-Merge-v0": {"scenario": "merge"},
    "CTM-Corridor-v0": {"scenario": "corridor"},
    "CTM-Detour-v0": {"scenario": "detour"},
}


def register_environments() -> None:
    """Make every id known to `gymnasium.make` and `gymnasium.make_vec`."""
    for env_id, arguments in TASKS.items():
        gymnasium.register(
            env_id,
            entry_point="ctm_gym:CTMEnv",
            vector_entry_point="ctm_gym:CTMVectorEnv",
            kwargs=dict(arguments),
        )
