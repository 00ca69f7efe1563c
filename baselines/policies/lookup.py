"""Find policies by name, folder or ``module:factory``."""

import importlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ctm_gym import CTMEnv, InputError
from ctm_gym.envs.single import task_of
from ctm_gym.envs.task import Task
from ctm_gym.errors import check_choice, suggestion
from ctm_gym.files import PathLike
from ctm_gym.scenario.units import number

from ..errors import PolicyError
from .folder import load_policy
from .interface import Policy
from .open_loop import OpenLoop, Uncontrolled

if TYPE_CHECKING:
    from ..optimal.plan import Plan

Factory = Callable[[CTMEnv], Policy]
PolicyLike = PathLike | Policy | Factory


class Maker:
    """Makes policies for one task, and solves its plan at most once for all of them."""

    def __init__(self, task: Task, cache: bool = True) -> None:
        # Policies are made for the nominal task, so that none can look at an episode's draws.
        self.task = task.perturbed(None)
        self.env = CTMEnv(self.task)
        self._cache = cache
        self._plans: dict[float, Plan] = {}

    def plan(self, supply_margin: float) -> "Plan":
        """The optimal plan."""
        from ..optimal.plan import solve_task

        if supply_margin not in self._plans:
            self._plans[supply_margin] = solve_task(self.task, supply_margin, cache=self._cache)
        return self._plans[supply_margin]

    def make(self, source: PolicyLike) -> Policy:
        """The policy that `source` is, names or makes."""
        if found := built_in(source):
            return BUILT_IN[found[0]].make(self, **found[1])
        if isinstance(source, str | os.PathLike):
            if (folder := Path(source).expanduser()).exists():
                return load_policy(folder, self.task)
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


class _BuiltIn(NamedTuple):
    make: Callable[..., Policy]
    settings: dict[str, float]  # with their defaults


def _replay(actions: str) -> _BuiltIn:
    def make(maker: Maker, supply_margin: float) -> Policy:
        return OpenLoop(maker.task, getattr(maker.plan(supply_margin), actions))

    return _BuiltIn(make, {"supply_margin": 0.0})


BUILT_IN = {
    "uncontrolled": _BuiltIn(lambda maker: Uncontrolled(maker.task), {}),
    "open-loop": _replay("actions"),
    "open-loop-released": _replay("released_actions"),
}


def built_in(source: PolicyLike) -> tuple[str, dict[str, float]] | None:
    """The name and settings in a text such as ``open-loop@supply_margin=0.1``, if it is one."""
    name, *changes = source.split("@") if isinstance(source, str) else [""]
    if name not in BUILT_IN:
        return None
    settings = dict(BUILT_IN[name].settings)
    for change in changes:
        key, _, value = change.partition("=")
        if not settings:
            raise InputError(f"the policy {name} has no settings")
        check_choice(f"setting of {name}", key, settings)
        settings[key] = number(value)
    return name, settings


def make_policy(policy: PathLike, env: object) -> Policy:
    """Make a policy for the task of `env`, a ctm-gym environment of any kind.

    Args:
        policy: ``"uncontrolled"``, ``"open-loop"``, ``"open-loop-released"``, a policy folder,
            or ``"module:factory"``, a function from an environment to a policy. A replay
            takes a margin, as in ``"open-loop@supply_margin=0.1"``.
    """
    return Maker(task_of(env)).make(policy)


def _is_policy(thing: object) -> bool:
    return not isinstance(thing, type) and callable(getattr(thing, "predict", None))


def _import_factory(text: str) -> Any:
    match = re.fullmatch(r"(\w+(?:\.\w+)*):(\w+)", text)
    if not match:
        raise InputError(
            f"unknown policy {text!r}: it is no built-in name, existing folder or "
            f"module:factory. {suggestion(text, BUILT_IN)}"
        )
    if str(Path.cwd()) not in sys.path:  # a console script leaves the working folder out
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(match[1]), match[2])
    except Exception as error:
        raise PolicyError(f"cannot load policy {text}: {error!r}") from error
