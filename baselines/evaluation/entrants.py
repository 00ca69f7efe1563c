"""The policies in a benchmark, each with the actuators and observations that it is given."""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ctm_gym import CTMEnv, InputError
from ctm_gym.envs import task_of
from ctm_gym.errors import check_choice
from ctm_gym.files import PathLike
from ctm_gym.task import Task, identity_of

from ..policies.built_in import built_in
from ..policies.folder import read_record
from ..policies.interface import Policy
from ..policies.lookup import PolicyFactory, PolicyLike

OPERATION_KEYS = ("actuators", "control_interval", "detectors")
Source = PolicyLike | Mapping[str, Any]
Policies = Sequence[PathLike] | Mapping[str, Source]


@dataclass(frozen=True)
class Entrant:
    """A policy under its label.

    Attributes:
        env: the unperturbed environment for which the policy was made.
        facts: what results record about it.
        training: the record in its policy folder, if it has one.
    """

    label: str
    policy: Policy
    env: CTMEnv
    facts: dict[str, Any]
    training: dict[str, Any] = field(default_factory=dict)

    @property
    def is_deterministic(self) -> bool:
        """Whether it is built in or from a folder, and so known to draw no random numbers."""
        return "settings" in self.facts

    def task(self, level: Task) -> Task:
        """Return this entrant's task under the perturbation of `level`."""
        return replace(task_of(self.env), perturbation=level.perturbation)


def label_policies(policies: Policies) -> dict[str, dict[str, Any]]:
    """Map each label to its `policy`, and to any `method` or options of its own."""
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
    keys: dict[str, Any] = dict(source) if isinstance(source, Mapping) else {"policy": source}
    for key in keys:
        check_choice("key of a policy", key, ("policy", "method", "observation", *OPERATION_KEYS))
    if "policy" not in keys:
        raise InputError(f"the key 'policy' is missing from {source!r}")
    if isinstance(keys["policy"], str):
        pattern = rf"@({'|'.join(OPERATION_KEYS)})=([^@]*)"
        keys |= dict(re.findall(pattern, keys["policy"]))
        keys["policy"] = re.sub(pattern, "", keys["policy"])
    return keys


def build_entrants(task: Task, sources: dict[str, dict[str, Any]], cache: bool) -> list[Entrant]:
    """Make the policies. Users' own go first, so that a fault shows before any long solve."""
    common, made = PolicyFactory(task, cache), {}
    for label in sorted(sources, key=lambda label: built_in(sources[label]["policy"]) is not None):
        keys, source = sources[label], sources[label]["policy"]
        own = task.with_operation(**{key: keys.get(key) for key in OPERATION_KEYS})
        if "observation" in keys:
            own = replace(own, observation=keys["observation"])
        factory = common if own is task else PolicyFactory(own, cache)
        policy, facts, training = factory.make(source), _control_summary(own), {}
        if built_in(source):
            facts |= {"settings": factory.resolved(source), "untuned": factory.is_untuned(source)}
        elif folder := factory.folder(source):
            record = read_record(folder)
            facts |= {"settings": record.base, "weights_sha256": record.weights_sha256}
            training = record.training
        facts["method"] = keys.get("method")
        made[label] = Entrant(label, policy, factory.env, facts, training)
    return _pool_seeds([made[label] for label in sources])


def _control_summary(task: Task) -> dict[str, Any]:
    """Say what a policy may do and see on `task`."""
    kinds = Counter(name.partition(":")[0] for name in task.actions.names)
    counts = {
        "meter": kinds["meter"],
        "speed limit": kinds["speed"],
        "junction": len(task.actuator_map.first_weight) - 1,
    }
    seen = task.scenario.detectors
    observes = f"{len(seen.links)} detectors" if seen else "the whole state"
    return {
        "actuators": ", ".join(f"{n} {kind}{'s' * (n > 1)}" for kind, n in counts.items() if n),
        "control_interval": task.steps_per_action * task.cells.time_step,
        "observes": "its own function" if task.observation else observes,
        "terms_sha256": identity_of(task).digest("actuators", "observation")[:16],
    }


def _pool_seeds(entrants: list[Entrant]) -> list[Entrant]:
    """Name one method for the folders that were trained alike but for the seed."""
    groups: dict[str, list[Entrant]] = {}
    for entrant in entrants:
        record, facts = entrant.training, entrant.facts
        if "settings" in record and facts["method"] is None:
            alike = json.dumps([record["settings"], record["perturbation"], facts["terms_sha256"]])
            groups.setdefault(alike, []).append(entrant)
    for group in groups.values():
        if len({each.training["seed"] for each in group}) == len(group) > 1:
            for entrant in group:
                entrant.facts["method"] = f"{group[0].label} and its other seeds"
    return entrants
