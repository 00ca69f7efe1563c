"""Find out what a benchmark's results should record about a policy."""

import hashlib
import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctm_gym.envs import ORIGIN
from ctm_gym.task import Simulator, Task, identity_of

from ..policies.built_in import built_in
from ..policies.folder import general_folder, read_record
from ..policies.interface import Policy
from ..policies.lookup import (
    PolicyFactory,
    is_plan_table,
)
from .entrant_record import EntrantRecord

_ALGORITHMS = {
    "ppo": "PPO",
    "sac": "SAC",
    "es": "an evolution strategy",
    "gradient": "gradients through the simulator",
}


def describe_policy(
    factory: PolicyFactory,
    source: Any,
    policy: Policy,
    task: Task,
    is_identified: bool,
    simulator: Simulator | None,
) -> EntrantRecord:
    """Record what the policy that `factory` made of `source` is, and what it may do on `task`."""
    record = _record_terms(task)
    if is_plan_table(source):
        record.plan_sha256 = hashlib.sha256(Path(source).expanduser().read_bytes()).hexdigest()
    elif is_our_policy(factory, source):
        _record_origin(record, factory, source)
    elif _is_sb3_policy(policy):
        _record_sb3_model(record, policy, is_identified)
    _record_simulator(record, factory, source, task, simulator)
    return record


def _record_terms(task: Task) -> EntrantRecord:
    """Record what a policy may do and see on `task`."""
    kinds = Counter(name.partition(":")[0] for name in task.actions.names)
    counts = {
        "meter": kinds["meter"],
        "speed limit": kinds["speed"],
        "junction": len(task.actuator_map.first_weight) - 1,
    }
    actuators = [f"{n} {kind}{'s' if n > 1 else ''}" for kind, n in counts.items() if n]
    # The standard forms of observation and action all give the same knowledge and authority.
    custom_observation = task.interface.custom_observation
    compared = task.standard().with_interface(observation=custom_observation or "plain")
    compared = compared.as_built()  # a fitted model adds no authority
    detectors = task.scenario.detectors
    observes = f"{len(detectors.links)} detectors" if detectors else "the whole state"
    return EntrantRecord(
        actuators=", ".join(actuators),
        control_interval=task.steps_per_action * task.cells.time_step,
        observes="its own function" if custom_observation else observes,
        observation=None if custom_observation else str(task.interface.observation),
        action=task.interface.action,
        action_levels=task.interface.action_levels,
        terms_sha256=identity_of(compared).digest("actuators", "observation")[:16],
    )


def _record_origin(record: EntrantRecord, factory: PolicyFactory, source: Any) -> None:
    """Record what a built-in policy or a policy folder is, and what it was made for."""
    if built_in(source):
        record.settings = factory.resolved(source)
    elif folder := factory.folder(source):
        stored = read_record(folder)
        record.settings = stored.base
        record.weights_sha256 = stored.weights_sha256
        record.made_by = _made_by(stored.training, stored.base)
        record.task_is_recorded = "task" in factory.origin(source) or bool(general_folder(folder))
    record.untuned = factory.is_untuned(source)
    record.tuned_under = factory.origin(source).get("perturbation")


def _record_sb3_model(record: EntrantRecord, policy: Any, is_identified: bool) -> None:
    """Record the perturbation that a model's spaces were made under, and its weights."""
    spaces = policy.network.observation_space, policy.network.action_space
    origins = [getattr(space, ORIGIN, {}) for space in spaces]
    perturbations = [origin["perturbation"] for origin in origins if "perturbation" in origin]
    if perturbations and perturbations[0]:
        record.tuned_under = perturbations[0]
    if is_identified:
        record.settings = None  # so that summary.json has the key
        record.weights_sha256 = policy.sha256()


def _made_by(training: Mapping[str, Any], base: str | None) -> str | None:
    """Say how a learned policy was made."""
    settings = training.get("settings")
    if not isinstance(settings, Mapping) or settings.get("algorithm") not in _ALGORITHMS:
        return None
    how = _ALGORITHMS[settings["algorithm"]]
    if plans := settings.get("imitation_episodes"):
        how += f" after imitation of {plans} hindsight plans"
    if "roads" in settings:
        further = ", and then on one road" if training.get("task") else ""
        return f"{how}, on generated freeways{further}"
    if base:
        return f"{how}, as a correction to {base.partition('@')[0]}"
    return how if plans else f"{how}, from scratch"


def _is_sb3_policy(policy: Any) -> bool:
    module = sys.modules.get("ctm_baselines.policies.sb3_policy")
    return module is not None and isinstance(policy, module.Sb3Policy)


def is_stock_model(policy: Any) -> bool:
    """Whether a policy is a Stable-Baselines3 model with none of a user's code."""
    return _is_sb3_policy(policy) and bool(policy.is_stock)


def _record_simulator(
    record: EntrantRecord,
    factory: PolicyFactory,
    source: Any,
    task: Task,
    simulator: Simulator | None,
) -> None:
    """Record what a policy owes to a simulator. One that was made in another is untuned."""
    origin = factory.origin(source)
    if made_in := origin.get("simulator"):
        record.made_in = made_in["name"]
        record.untuned |= made_in != (simulator and simulator.record())
    if simulator is None:
        return
    if _is_fitted(task) and record.settings != "uncontrolled":
        record.has_fitted_model = True
    # A user's code or settings, or a road that a user fitted, may owe anything to the simulator.
    _, typed_settings = built_in(source) or ("", {})
    is_unknown = not is_our_policy(factory, source) or record.has_fitted_model or typed_settings
    if not simulator.is_microscopic:
        if not (made_in or is_unknown or record.settings == "uncontrolled"):
            record.made_in = "ctm"
    elif "sumo_episodes" in origin or not is_unknown:
        record.sumo_episodes = origin.get("sumo_episodes", 0)


def is_our_policy(factory: PolicyFactory, source: Any) -> bool:
    """Whether a policy is built in, or comes from a policy folder."""
    return bool(built_in(source) or factory.folder(source))


def _is_fitted(task: Task) -> bool:
    return any(link.posted_speed for link in task.scenario.links)
