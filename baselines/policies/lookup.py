"""Find policies by name, folder or ``module:factory``."""

import importlib
import os
import re
import sys
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctm_gym import CTMEnv, InputError
from ctm_gym.envs.single import task_of
from ctm_gym.envs.task import Task
from ctm_gym.errors import suggestion
from ctm_gym.files import PathLike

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

    def __init__(self, task: Task) -> None:
        # Policies are made for the nominal task, so that none can look at an episode's draws.
        self.task = task.perturbed(None)
        self.env = CTMEnv(self.task)

    @cached_property
    def plan(self) -> "Plan":
        """The optimal plan."""
        from ..optimal.plan import solve_task

        return solve_task(self.task)

    def make(self, source: PolicyLike) -> Policy:
        """The policy that `source` is, names or makes."""
        if isinstance(source, str) and source in BUILT_IN:
            return BUILT_IN[source](self)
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


BUILT_IN: dict[str, Callable[[Maker], Policy]] = {
    "uncontrolled": lambda maker: Uncontrolled(maker.task),
    "open-loop": lambda maker: OpenLoop(maker.task, maker.plan.actions),
    "open-loop-released": lambda maker: OpenLoop(maker.task, maker.plan.released_actions),
}


def make_policy(policy: PathLike, env: object) -> Policy:
    """Make a policy for the task of `env`, a ctm-gym environment of any kind.

    Args:
        policy: ``"uncontrolled"``, ``"open-loop"``, ``"open-loop-released"``, a policy folder,
            or ``"module:factory"``, a function from an environment to a policy.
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
