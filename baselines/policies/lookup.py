"""Find policies by name, folder or ``module:factory``."""

import importlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctm_gym import CTMEnv, InputError, shipped_scenarios
from ctm_gym.envs import task_of
from ctm_gym.errors import join_names, suggestion
from ctm_gym.files import PathLike
from ctm_gym.storage import config_folder
from ctm_gym.task import Task

from ..errors import PolicyError
from .built_in import BUILT_IN, FIXED_IN_ADVANCE, built_in, defaults, policy_text
from .folder import fits, load_policy, read_record
from .interface import BasePolicy, Policy

if TYPE_CHECKING:
    from ..planning.plan import Plan

PRETRAINED = "pretrained"

UserFactory = Callable[[CTMEnv], Policy]
PolicyLike = PathLike | Policy | UserFactory


class PolicyFactory:
    """Makes policies for one task, and solves its plan at most once for all of them."""

    def __init__(self, task: Task, cache: bool = True) -> None:
        # Policies are made for the nominal task, so that none can look at an episode's draws.
        self.task = task.nominal()
        self.env = CTMEnv(self.task)
        self._cache = cache
        self._plans: dict[float, Plan] = {}

    def plan(self, supply_margin: float) -> "Plan":
        """The optimal plan."""
        from ..planning.plan import solve_task

        if supply_margin not in self._plans:
            self._plans[supply_margin] = solve_task(self.task, supply_margin, cache=self._cache)
        return self._plans[supply_margin]

    def resolved(self, text: str) -> str:
        """The text of a built-in or tuned policy, with all its settings spelled out.

        On a shipped task, settings that `text` omits take the values tuned for that task.
        """
        if built_in(text) is None and (folder := Path(text).expanduser()).is_dir():
            load_policy(folder, self.task, self.rule)  # refuses one that does not fit
            if (record := read_record(folder)).weights_sha256 is None:
                text = str(record.base)
        found = built_in(text)
        if found is None:
            raise InputError(
                f"{text!r} is not a built-in or tuned policy. {suggestion(text, BUILT_IN)}"
            )
        name, given = found
        return policy_text(name, defaults(name, self.task) | self._shipped_settings(name) | given)

    def is_untuned(self, text: str) -> bool:
        """Whether `text` names a feedback controller that has any setting at an untuned default."""
        name, given = built_in(text) or ("uncontrolled", {})
        chosen = self._shipped_settings(name) | given
        return name not in FIXED_IN_ADVANCE and len(chosen) < len(BUILT_IN[name].settings)

    def _shipped_settings(self, name: str) -> dict[str, float]:
        if (folder := self._shipped(name)) and fits(folder, self.task):
            return (built_in(read_record(folder).base) or ("", {}))[1]
        return {}

    def rule(self, text: str) -> BasePolicy:
        """A built-in policy."""
        if self.task.observation is not None:
            raise InputError(f"{text} reads the standard observation, and not one of your own")
        name, settings = built_in(self.resolved(text)) or ("", {})
        return BUILT_IN[name].make(self, **settings)

    def _shipped(self, name: str) -> Path | None:
        scenario = self.task.scenario.name
        folder = config_folder("policies") / scenario / name
        return folder if scenario in shipped_scenarios() and folder.is_dir() else None

    def folder(self, source: PolicyLike) -> Path | None:
        """The policy folder that `source` names, if it names one."""
        if not isinstance(source, str | os.PathLike):
            return None
        if source == PRETRAINED:
            return self._shipped(PRETRAINED)
        path = Path(source).expanduser()
        return path if os.path.exists(path) else None  # noqa: PTH110 (must accept any text)

    def make(self, source: PolicyLike) -> Policy:
        """The policy for `source`: a policy object, a name, a folder or a factory."""
        if built_in(source):
            return self.rule(str(source))
        if folder := self.folder(source):
            return load_policy(folder, self.task, self.rule)
        if source == PRETRAINED:
            pretrained_scenarios = sorted(
                f.parent.name for f in config_folder("policies").glob(f"*/{PRETRAINED}")
            )
            raise InputError(
                f"{self.task.scenario.name} has no pretrained policy. Scenarios that have one: "
                f"{join_names(pretrained_scenarios)}. Make one with 'ctm-gym train'."
            )
        if isinstance(source, str | os.PathLike):
            return self._call(_import_factory(str(source)), str(source))
        if _is_policy(source):
            return source  # type: ignore[return-value]
        return self._call(source, getattr(source, "__name__", repr(source)))

    def _call(self, factory: Any, name: str) -> Policy:
        if not callable(factory):
            raise InputError(f"policy {name} is neither a policy nor a function that makes one")
        try:
            policy: Policy = factory(self.env)
        except Exception as error:
            raise PolicyError(f"{name}(env) raised {error!r}") from error
        if not _is_policy(policy):
            raise InputError(f"{name}(env) returned {policy!r}, which has no predict method")
        return policy


def make_policy(policy: PathLike, env: object) -> Policy:
    """Make a policy for the task of `env`, a ctm-gym environment of any kind.

    Args:
        policy: a built-in name with any settings, such as ``"open-loop-released"`` or
            ``"alinea@gain=0.3"``; ``"pretrained"``; a policy folder; or ``"module:factory"``, a
            function from an environment to a policy.
    """
    return PolicyFactory(task_of(env)).make(policy)


def _is_policy(thing: object) -> bool:
    return not isinstance(thing, type) and callable(getattr(thing, "predict", None))


def _import_factory(text: str) -> Any:
    match = re.fullmatch(r"(\w+(?:\.\w+)*):(\w+)", text)
    if not match:
        raise InputError(
            f"unknown policy {text!r}: it is not a built-in name, an existing folder or "
            f"module:factory. {suggestion(text, [*BUILT_IN, PRETRAINED])}"
        )
    if str(Path.cwd()) not in sys.path:  # a console script leaves the working folder out
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(match[1]), match[2])
    except Exception as error:
        raise PolicyError(f"cannot load policy {text}: {error!r}") from error
