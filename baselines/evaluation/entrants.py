"""The policies in a benchmark, each with the actuators and observations that it is given."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctm_gym import CTMEnv, InputError
from ctm_gym.errors import check_choice, check_whole
from ctm_gym.files import PathLike
from ctm_gym.scenario import Floats
from ctm_gym.task import OPERATION_KEYS, Perturbation, Task, identity_of

from ..episodes.rollout import Wrappers, wrap
from ..policies.built_in import built_in, is_robust
from ..policies.folder import with_fitted_model
from ..policies.interface import Policy
from ..policies.lookup import (
    INTERFACE_KEYS,
    POLICY_KEYS,
    SB3_KEYS,
    PolicyFactory,
    PolicyLike,
    is_plan_table,
    split_keys,
)
from ..records import first_difference
from .describing import describe_policy, is_our_policy, is_stock_model
from .entrant_record import UNTUNED_ADVICE, EntrantRecord

_KEYS = (*POLICY_KEYS, "episodes", "batched")

Source = PolicyLike | Mapping[str, Any]
Policies = Sequence[PathLike] | Mapping[str, Source]


@dataclass(frozen=True, eq=False)
class Entrant:
    """A policy under its label.

    Attributes:
        nominal_task: the unperturbed task, with this policy's actuators, observation and action.
        record: what results record about it.
        is_identified: whether that record says all that it does. It then holds no user's code, and
            draws no random numbers.
        training: the record in its policy folder, if it has one.
        wrappers: a user's Gymnasium wrappers, through which it plays.
        env: the environment that a user's factory was given, if there was one.
        takes_batches: whether its episodes are played many at a time.
        by_perturbation: what plays in place of `policy`, if that is made for each perturbation.
        has_common_actuators: whether its actuators and control interval are those of the task.
    """

    label: str
    policy: Policy
    nominal_task: Task
    record: EntrantRecord
    is_identified: bool
    training: dict[str, Any] = field(default_factory=dict)
    wrappers: Wrappers | None = None
    env: Any = None
    takes_batches: bool = False
    by_perturbation: dict[Perturbation, Policy] = field(default_factory=dict)
    has_common_actuators: bool = True

    def task(self, level: Task) -> Task:
        """Return this entrant's task under the perturbation of `level`, and in its simulator."""
        task = self.nominal_task.with_inflow_factors(level.inflow_factors)
        return replace(task, perturbation=level.perturbation, simulator=level.simulator)

    def policy_under(self, level: Task) -> Policy:
        """Return the policy that plays under the perturbation of `level`."""
        return self.by_perturbation.get(level.perturbation, self.policy)


def warn_of_untuned(name: str) -> None:
    """Warn the caller of a public function that a policy was made for another task."""
    message = f"{name} is untuned for this task, and may underperform. {UNTUNED_ADVICE}"
    warnings.warn(message, stacklevel=3)


def label_policies(policies: Policies) -> dict[str, dict[str, Any]]:
    """Map each label to the keys of its policy: `policy`, and any `method` or options."""
    if not isinstance(policies, Mapping):
        listed = [policies] if isinstance(policies, str | os.PathLike) else list(policies)
        for source, count in Counter(map(_label, listed)).items():
            if count > 1:
                raise InputError(f"the policy {source} is given twice")
        policies = {str(source): source for source in listed}
    if not policies:
        raise InputError("no policy is given")
    return {str(label): _keys(source) for label, source in policies.items()}


def _label(source: object) -> str:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"give {source!r} a label: pass the policies as a mapping")
    return str(source)


def _keys(source: Source) -> dict[str, Any]:
    """Return a policy's keys, with those that are written after its name."""
    keys: dict[str, Any] = dict(source) if isinstance(source, Mapping) else {"policy": source}
    for key in keys:
        check_choice("key of a policy", key, ("policy", "method", *_KEYS))
    keys = {key: value for key, value in keys.items() if value is not None or key in SB3_KEYS}
    if "policy" not in keys:
        raise InputError(f"the key 'policy' is missing from {source!r}")
    if isinstance(keys["policy"], str):
        keys["policy"], written = split_keys(keys["policy"], _KEYS)
        keys |= written
    return keys


def build_entrants(
    task: Task,
    sources: dict[str, dict[str, Any]],
    cache: bool,
    levels: Sequence[Task] = (),
) -> list[Entrant]:
    """Make the policies for `levels`, or else for the perturbation of `task`.

    Users' policies are made first, so that a fault shows before any long solve.
    """
    common = PolicyFactory(task, cache)
    labels = sorted(sources, key=lambda label: built_in(sources[label]["policy"]) is not None)
    entrants = {}
    for label in labels:
        asked = _task_asked_for(label, sources[label], task, common, levels)
        factory = common if asked is task else PolicyFactory(asked, cache)
        entrants[label] = _entrant(label, sources[label], task, factory, levels)
    in_order = [entrants[label] for label in sources]
    _pool_seeds(in_order)
    _check_methods(in_order)
    return in_order


def _task_asked_for(
    label: str,
    keys: Mapping[str, Any],
    task: Task,
    common: PolicyFactory,
    levels: Sequence[Task],
) -> Task:
    """Apply to `task` the options that were given with a policy, and in a simulator its fit."""
    asked = task.with_operation(**{key: keys.get(key) for key in OPERATION_KEYS})
    if forms := {key: keys[key] for key in (*INTERFACE_KEYS, "reward") if key in keys}:
        asked = asked.with_interface(**forms)
    folder = common.folder(keys["policy"])
    if task.simulator and folder and not built_in(keys["policy"]):
        asked = with_fitted_model(folder, asked)
        for level in levels or [task]:
            _check_same_start(label, asked, level)
    return asked


def _entrant(
    label: str,
    keys: Mapping[str, Any],
    common_task: Task,
    factory: PolicyFactory,
    levels: Sequence[Task],
) -> Entrant:
    source = keys["policy"]
    wrappers = keys.get("wrappers")
    by_perturbation = {}
    if levels and is_robust(source):
        for level in levels:
            factory.perturbation = level.perturbation
            policy, task = factory.make(source, keys)
            by_perturbation[level.perturbation] = policy
    else:
        policy, task = factory.make(source, keys)
    wrap(CTMEnv(task), wrappers)  # refuses bad ones before any episode

    is_ours = is_our_policy(factory, source) or is_plan_table(source)
    is_bare_model = is_stock_model(policy) and not wrappers
    is_identified = is_ours or (is_bare_model and not task.interface.custom_observation)
    record = describe_policy(factory, source, policy, task, is_identified, common_task.simulator)
    if "episodes" in keys:
        record.episodes = check_whole(f"the episodes of {label}", keys["episodes"], 1)
    method = keys.get("method")
    record.method = None if method is None else str(method)
    if wrappers and task.scenario.detectors:
        record.wrappers_get_true_info = True
    # MPC solves for each row, so it gains nothing by batches.
    gains_by_batches = (is_ours or is_bare_model) and not record.runs_mpc
    return Entrant(
        label=label,
        policy=policy,
        nominal_task=task,
        record=record,
        is_identified=is_identified,
        training=dict(factory.origin(source)) if factory.folder(source) else {},
        wrappers=wrappers,
        env=factory.factory_env,
        takes_batches=_takes_batches(label, keys, gains_by_batches),
        by_perturbation=by_perturbation,
        has_common_actuators=_actuators(task) == _actuators(common_task),
    )


def _fullest_start(task: Task) -> Floats:
    """Return the most vehicles with which each cell can start an episode."""
    drawn = task.disturbances()
    nominal = drawn.day_initial if len(drawn.day_initial) else drawn.initial
    _, highest_mean = task.perturbation.initial
    return np.minimum(nominal + 2 * highest_mean, drawn.max_initial)


def _check_same_start(label: str, fitted: Task, level: Task) -> None:
    """Refuse a model whose jam density would give its policy other initial vehicles."""
    if fitted.cells is level.cells:
        return
    fitted = replace(fitted, perturbation=level.perturbation)
    if not np.allclose(_fullest_start(level), _fullest_start(fitted), rtol=1e-9, atol=0):
        raise InputError(
            f"{label} would meet other initial vehicles than the rest, as cells can start in a "
            "jam and its fitted road has another jam density. Lower the initial vehicles, or run "
            "all policies on the fitted road's file."
        )


def _actuators(task: Task) -> str:
    return identity_of(task.standard()).digest("actuators")


def _takes_batches(label: str, keys: Mapping[str, Any], by_default: bool) -> bool:
    if "batched" not in keys:
        return by_default
    batched = str(keys["batched"]).lower()
    check_choice(f"value of batched for {label}", batched, ("true", "false"))
    if batched == "true" and keys.get("wrappers"):
        raise InputError(
            f"{label} has wrappers, which play one episode at a time, so it cannot be batched"
        )
    return batched == "true"


def _pool_seeds(entrants: list[Entrant]) -> None:
    """Name one method for the folders that were trained alike, on one task, but for the seed."""
    ungrouped = [
        entrant
        for entrant in entrants
        if "settings" in entrant.training
        and entrant.record.method is None
        and not entrant.training.get("own_code")
    ]
    while ungrouped:
        first = _run_but_for_seed(ungrouped[0])
        runs = [run for run in ungrouped if first_difference(first, _run_but_for_seed(run)) is None]
        ungrouped = [run for run in ungrouped if run not in runs]
        seeds = {run.training["seed"] for run in runs}
        if len(runs) > 1 and len(seeds) == len(runs):
            for run in runs:
                run.record.method = f"{runs[0].label} and its other seeds"


def _check_methods(entrants: list[Entrant]) -> None:
    episodes_of: dict[str, int | None] = {}
    for entrant in entrants:
        method, episodes = entrant.record.method, entrant.record.episodes
        if method is not None and episodes_of.setdefault(method, episodes) != episodes:
            raise InputError(f"the runs of {method} must play the same number of episodes")


def _run_but_for_seed(entrant: Entrant) -> dict[str, Any]:
    training = entrant.training
    return {
        "settings": training["settings"],
        "task": training.get("task") or training.get("task_sha256"),  # format 1 has the latter
        "terms": entrant.record.terms_sha256,
        "episodes": entrant.record.episodes,
    }
