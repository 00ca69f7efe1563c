"""What is entered in the suite: policies, or a function that trains them."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from ctm_gym import InputError
from ctm_gym.errors import check_whole
from ctm_gym.scenario import Floats
from ctm_gym.task import OPERATION_KEYS

from ..errors import PolicyError
from ..evaluation.entrants import Policies, label_policies
from ..policies.lookup import SB3, PolicyLike, import_object, is_plan_table

Trainer = Callable[[gymnasium.Env[Any, Any], int], PolicyLike | Mapping[str, Any]]
Keys = dict[str, Any]  # a policy, and what is given with it

SEES_TOO_MUCH = (
    "{}: an observation function sees the true state, which the suite hides. Work out your own "
    "inputs from the observation."
)


class Entries(NamedTuple):
    """The given policies by label, and any training function with its name and number of runs."""

    policies: dict[str, Keys]
    trainer: Trainer | None
    name: str
    runs: int

    @classmethod
    def of(
        cls, policies: Policies, train: Trainer | str | None, runs: int, name: str | None
    ) -> "Entries":
        """Check the arguments of `run_suite`."""
        trainer = import_object(train) if isinstance(train, str) and ":" in train else train
        if trainer is not None and not callable(trainer):
            raise InputError(f"train is a function or its module:name, not {train!r}")
        if check_whole("runs", runs, 1) > 1 and trainer is None:
            raise InputError("runs counts the calls of a training function, but none is given")
        given = checked(label_policies(policies) if policies else {})
        if name is not None and trainer is None:
            given = {label: {"method": name} | keys for label, keys in given.items()}
        name = str(name or getattr(trainer, "__name__", "trained"))
        entries = cls(given, trainer, name, runs)
        _check_names(entries)
        return entries

    @property
    def run_labels(self) -> list[str]:
        """The label of each training run."""
        if self.trainer is None:
            return []
        return [f"{self.name}-{seed}" if self.runs > 1 else self.name for seed in range(self.runs)]

    def trained(self, env: gymnasium.Env[Any, Any], seed: int, task: str) -> Keys:
        """Call the training function, and return its policy with the forms that it has learned."""
        assert self.trainer is not None
        try:
            answer = self.trainer(env, seed)
        except Exception as error:
            raise PolicyError(f"{self.name}(env, {seed}) raised {error!r} on {task}") from error
        keys: Keys = dict(answer) if isinstance(answer, Mapping) else {"policy": answer}
        policy = keys.get("policy")
        is_named = isinstance(policy, str | os.PathLike)
        if not is_named and not callable(getattr(policy, "predict", None)):
            raise InputError(
                f"{self.name}(env, seed) returned {policy!r}, which has no predict method"
            )
        # A Stable-Baselines3 model records its forms, unless wrappers replaced both its spaces.
        if not (is_named or hasattr(policy, "get_env")) or "observation" in keys:
            has_rows = len(env.observation_space.shape or ()) == 2
            keys.setdefault("observation", "local" if has_rows else "centred")
            if keys.get("wrappers"):
                keys.setdefault("reward", "refund")
        label = self.run_labels[seed]
        return checked(label_policies({label: keys | {"method": self.name}}))[label]


def checked(policies: dict[str, Keys]) -> dict[str, Keys]:
    """Refuse whatever would give a policy other terms than the references had."""
    for label, keys in policies.items():
        for key in keys.keys() & {*OPERATION_KEYS, "episodes"}:
            raise InputError(
                f"{label}: the suite fixes the {key}, so that its scores can be compared"
            )
        if callable(keys.get("observation")):
            raise InputError(SEES_TOO_MUCH.format(label))
        if callable(keys.get("reward")):
            raise InputError(f"{label}: a reward function sees the state that the suite hides")
    return policies


def imported(source: Any) -> Any:
    """Return what a ``module:name`` stands for, and any other policy as it is."""
    is_name = isinstance(source, str) and ":" in source and not source.startswith(SB3)
    is_importable = is_name and not os.path.exists(source) and not is_plan_table(source)  # noqa: PTH110
    return import_object(source) if is_importable else source


def for_task(keys: Mapping[str, Any], task: str) -> Keys:
    """Put the task's name in place of ``{task}`` in a policy's paths."""
    paths = {key: value for key, value in keys.items() if isinstance(value, str | os.PathLike)}
    return {**keys, **{key: os.fspath(path).replace("{task}", task) for key, path in paths.items()}}


def check_same_costs(road: str, uncontrolled: Floats | list[float], stored: Floats) -> None:
    """Refuse an installation on which no control has other costs than when the suite was made."""
    if not np.allclose(uncontrolled, stored, rtol=1e-6, atol=0):
        raise InputError(
            f"{road} does not give the costs that the suite has stored, so its scores would be "
            "wrong. Install ctm-gym again, with its scenarios unchanged."
        )


def _check_names(entries: Entries) -> None:
    """Refuse names under which different policies would be pooled as the runs of one."""
    methods = {keys["method"] for keys in entries.policies.values() if "method" in keys}
    alone = {label for label, keys in entries.policies.items() if "method" not in keys}
    shared_methods = (methods | alone) & {entries.name} if entries.trainer else set()
    shared_labels = entries.policies.keys() & set(entries.run_labels)
    if shared := shared_methods | shared_labels:
        raise InputError(f"a policy and the training function are both named {min(shared)}")
    if shared := methods & alone:
        raise InputError(f"a policy and the method of others are both named {min(shared)}")
