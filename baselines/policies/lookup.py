"""Find policies by name, folder, model file or ``module:factory``."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ctm_gym import CTMEnv, InputError, shipped_scenarios
from ctm_gym.envs import batch_of
from ctm_gym.errors import join_names, suggestion
from ctm_gym.files import PathLike
from ctm_gym.storage import config_folder
from ctm_gym.task import (
    NEVER,
    OPERATION_KEYS,
    Action,
    Task,
    build_task,
    check_differentiable,
    identity_of,
    referee,
)

from ..episodes.environments import OBSERVATION_WRAPPERS, contents_of
from ..episodes.rollout import wrap
from ..errors import PolicyError
from .adapters import adapt
from .built_in import (
    BUILT_IN,
    FIXED_IN_ADVANCE,
    built_in,
    defaults,
    doubtful_settings,
    is_robust,
    policy_text,
)
from .folder import GENERAL, SETTINGS, WEIGHTS, fits, general_folder, load_policy, read_record
from .interface import BasePolicy, Policy
from .open_loop import OpenLoop

if TYPE_CHECKING:
    from ..planning.plan import Plan

PRETRAINED, SB3 = "pretrained", "sb3:"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".csv.gz")

SB3_KEYS = ("vecnormalize", "frame_stack")
INTERFACE_KEYS = ("observation", "action", "action_levels")
POLICY_KEYS = (*OPERATION_KEYS, *INTERFACE_KEYS, *SB3_KEYS, "wrappers", "reward")
"""What can be given with a policy in a benchmark."""

UserFactory = Callable[[CTMEnv], Policy]
PolicyLike = PathLike | Policy | UserFactory


class PolicyFactory:
    """Makes policies for one task, and solves its plan at most once for all of them."""

    def __init__(self, task: Task, cache: bool = True) -> None:
        # Policies are made for the nominal task, so that none can look at an episode's draws.
        self._requested_task = task.nominal().in_model()
        self.task = self._requested_task.standard()
        self.perturbation = task.perturbation
        self.factory_env: Any = None  # the one that a user's factory was last given
        self._cache = cache
        self._plans: dict[float, Plan] = {}

    def plan(self, supply_margin: float) -> "Plan":
        """Return the task's optimal plan."""
        from ..planning.plan import solve_task

        if supply_margin not in self._plans:
            self._plans[supply_margin] = solve_task(self.task, supply_margin, cache=self._cache)
        return self._plans[supply_margin]

    def robust_plan(self, noise: float) -> Action:
        """Return the fixed plan that is best under `perturbation`, with at least this noise."""
        from ..planning.robust import robust_plan

        low, high = (max(end, noise) for end in self.perturbation.noise)
        noisy = replace(self.task, perturbation=replace(self.perturbation, noise=(low, high)))
        check_differentiable(noisy)
        return robust_plan(noisy, self.plan(0.0), self._cache)

    def resolved(self, text: str) -> str:
        """Return the text of a built-in or tuned policy, with all its settings spelled out.

        On a shipped task, settings that `text` omits take the values tuned for that task.
        """
        if built_in(text) is None and Path(text).expanduser().is_dir():
            folder = Path(text).expanduser()
            load_policy(folder, self.task, self.rule)  # refuses one that does not fit
            record = read_record(folder)
            if record.weights_sha256 is None:
                text = str(record.base)
        parsed = built_in(text)
        if parsed is None:
            raise InputError(
                f"{text!r} is not a built-in or tuned policy. {suggestion(text, BUILT_IN)}"
            )
        for doubt in doubtful_settings(text):
            warnings.warn(doubt, stacklevel=1)
        name, typed = parsed
        return policy_text(name, defaults(name, self.task) | self._shipped_settings(name) | typed)

    def origin(self, source: PolicyLike) -> Mapping[str, Any]:
        """Return the record of the tuning or training behind `source`, if there is one."""
        folder = self.folder(source)
        if parsed := built_in(source):
            uses_shipped = self._shipped_settings(parsed.name).keys() - parsed.settings.keys()
            folder = self._shipped_folder(parsed.name) if uses_shipped else None
        if folder is None:
            return {}
        record = read_record(folder).training
        if "task" not in record and folder.parent.parent == config_folder("policies"):
            record["task"] = identity_of(build_task(folder.parent.name)).digests()
        return record

    def is_untuned(self, source: PolicyLike) -> bool:
        """Whether `source` has settings or weights that were not chosen for this very task."""
        if parsed := built_in(source):
            name, typed = parsed
            if name in FIXED_IN_ADVANCE:
                return False
            settings = BUILT_IN[name].settings
            needed = {key for key, setting in settings.items() if not setting.optional}
            if needed - self._shipped_settings(name).keys() - typed.keys():
                return True
        tuned_on = self.origin(source).get("task")
        if tuned_on is None:
            return False
        plain = identity_of(self.task)
        if plain.differing_part(tuned_on, "road", "traffic", "actuators", "cost"):
            return True
        centred = identity_of(self.task.with_interface(observation="centred"))
        return all(form.differing_part(tuned_on, "observation") for form in (plain, centred))

    def rule(self, text: str) -> BasePolicy:
        """Make a built-in policy, which reads the plain observation."""
        parsed = built_in(self.resolved(text))
        assert parsed is not None
        return BUILT_IN[parsed.name].make(self, **parsed.settings)

    def _shipped_settings(self, name: str) -> dict[str, float]:
        """Return the settings of a built-in policy that were tuned for this task, if any were."""
        folder = self._shipped_folder(name)
        if folder is None or not fits(folder, self.task):
            return {}
        parsed = built_in(read_record(folder).base)
        return parsed.settings if parsed else {}

    def _shipped_folder(self, name: str) -> Path | None:
        scenario = self.task.scenario.name
        folder = config_folder("policies") / scenario / name
        return folder if scenario in shipped_scenarios() and folder.is_dir() else None

    def folder(self, source: PolicyLike) -> Path | None:
        """Return the policy folder that `source` names, if it names one."""
        if not isinstance(source, str | os.PathLike):
            return None
        if source in (PRETRAINED, GENERAL):
            referee().on_model(f"the weights of {source}")
        if source == PRETRAINED:
            return self._shipped_folder(PRETRAINED)
        if source == GENERAL and (general := general_folder(source)):
            return general
        path = Path(source).expanduser()
        return path if os.path.isdir(path) else None  # noqa: PTH112 (must accept any text)

    def make(
        self, source: PolicyLike, keys: Mapping[str, Any] | None = None
    ) -> tuple[Policy, Task]:
        """Make the policy that `source` is or names. Also return the task as that policy meets it.

        Built-in policies, folders and Stable-Baselines3's models each choose their own observation
        and action. `keys` are those of `POLICY_KEYS` that were given with `source`.
        """
        keys = keys or {}
        name = name_of(source)
        self.factory_env = None
        is_built_in = built_in(source) is not None
        folder = None if is_built_in else self.folder(source)
        if is_built_in or folder or is_plan_table(source):
            _refuse_keys(name, keys, {"wrappers", "reward", *SB3_KEYS}, "an agent of your own")
            if folder:
                policy = load_policy(folder, self.task, self.rule)
            else:
                policy = self.rule(name) if is_built_in else self._table_replay(name)
            if keys.keys() & set(INTERFACE_KEYS):
                return adapt(policy, self._requested_task, name), self._requested_task
            return policy, policy.task
        if source == PRETRAINED:
            shipped = config_folder("policies").glob(f"*/{PRETRAINED}")
            scenarios = sorted(path.parent.name for path in shipped)
            raise InputError(
                f"{self.task.scenario.name} has no pretrained policy. Scenarios that have one: "
                f"{join_names(scenarios)}. Make one with 'ctm-gym train'."
            )
        return self._outside_agent(source, name, keys)

    def _table_replay(self, path: str) -> OpenLoop:
        from ..planning.plan_tables import read_plan

        return OpenLoop(self.task, read_plan(Path(path).expanduser(), self.task))

    def _outside_agent(
        self, source: Any, name: str, keys: Mapping[str, Any]
    ) -> tuple[Policy, Task]:
        task = self._requested_task
        if isinstance(source, str) and source.startswith(SB3):
            from .sb3_models import prepare, saved_model

            return prepare(saved_model(source.removeprefix(SB3)), task, keys)
        if isinstance(source, str | os.PathLike):
            source = import_object(str(source))
        if not _is_policy(source):
            self.factory_env = wrap(CTMEnv(task), keys.get("wrappers"))
            source = _call_factory(source, name, self.factory_env)
        library = sys.modules.get("stable_baselines3.common.base_class")
        if library and isinstance(source, library.BaseAlgorithm | library.BasePolicy):
            from .sb3_models import live_model, prepare

            return prepare(live_model(source, name), task, keys)
        _refuse_keys(name, keys, SB3_KEYS, "a Stable-Baselines3 model")
        if self.factory_env is not None and not batch_of(self.factory_env).has_begun:
            batch_of(self.factory_env).last_play = NEVER
        return source, task


def is_plan_table(source: object) -> bool:
    """Whether `source` names a table of rates and speeds."""
    if not isinstance(source, str | os.PathLike) or str(source).startswith(SB3):
        return False
    return str(source).lower().endswith(_TABLE_SUFFIXES) and not os.path.isdir(source)  # noqa: PTH112


def _refuse_keys(name: str, keys: Mapping[str, Any], refused: Collection[str], owner: str) -> None:
    if misplaced := keys.keys() & set(refused):
        raise InputError(f"{name} takes no {min(misplaced)}: that is for {owner}")


def name_of(source: object) -> str:
    """Return what messages call a policy."""
    if isinstance(source, str | os.PathLike):
        return str(source)
    return str(getattr(source, "__name__", f"the {type(source).__name__} given"))


def _call_factory(factory: Any, name: str, env: object) -> Policy:
    if not callable(factory):
        raise InputError(f"policy {name} is neither a policy nor a function that makes one")
    try:
        policy: Policy = factory(env)
    except Exception as error:
        raise PolicyError(f"{name}(env) raised {error!r}") from error
    if not _is_policy(policy):
        raise InputError(f"{name}(env) returned {policy!r}, which has no predict method")
    return policy


def split_keys(text: str, names: Collection[str] = POLICY_KEYS) -> tuple[str, dict[str, Any]]:
    """Take settings such as ``@control_interval=60s`` off a policy's name, and read them."""
    pattern = rf"@({'|'.join(names)})=([^@]*)"
    keys: dict[str, Any] = dict(re.findall(pattern, text))
    for key, value in keys.items():
        if key in ("action_levels", "frame_stack", "episodes") and value.isdecimal():
            keys[key] = int(value)
        elif key == "wrappers" or (key in ("observation", "reward") and ":" in value):
            keys[key] = import_object(value)
    return re.sub(pattern, "", text), keys


def make_policy(policy: PathLike, env: object) -> Policy:
    """Make a policy that plays in `env`: a ctm-gym environment, or a vector of them of any kind.

    Args:
        policy: a built-in name with any settings, such as ``"open-loop-released"`` or
            ``"alinea@gain=0.3"``; ``"pretrained"``; a policy folder; a table such as
            ``"plan.csv"``; ``"sb3:model.zip"``; or ``"module:factory"``, a function
            from an environment to a policy.

    Raises:
        InputError: if the policy cannot read the observations of `env` or give its actions.
    """
    contents = contents_of(env)
    parts = ["road", "traffic", "actuators", "observation", "cost"]
    if is_robust(policy):
        parts.append("perturbation")
    task = contents.task(*parts)
    policy, keys = split_keys(policy, SB3_KEYS) if isinstance(policy, str) else (policy, {})
    made, policy_task = PolicyFactory(task).make(policy, keys)
    is_custom = not isinstance(made, BasePolicy) and policy_task.interface is task.interface
    is_blind = isinstance(made, BasePolicy) and not made.reads_observations
    ignored = OBSERVATION_WRAPPERS if is_blind else ()
    if altering := contents.altering_wrapper(*ignored):
        message = (
            f"The wrapper {altering} may change observations or actions, and {name_of(policy)} is "
            "made for those of the bare environment."
        )
        if not is_custom:
            raise InputError(f"{message} Leave the wrapper out.")
        warnings.warn(message, stacklevel=2)
    if isinstance(made, BasePolicy):
        return adapt(made, task.nominal(), name_of(policy))
    for key in INTERFACE_KEYS:
        wanted = getattr(policy_task.interface, key)
        if wanted != getattr(task.interface, key):
            raise InputError(
                f"{name_of(policy)} needs an environment that is made with {key}={wanted!r}"
            )
    return made


def _is_policy(thing: object) -> bool:
    return not isinstance(thing, type) and callable(getattr(thing, "predict", None))


def _right_spelling(text: str) -> str:
    """Say how to name what a user has probably meant."""
    file, _, name = text.rpartition(":") if ".py:" in text else (text, "", "")
    path = Path(file)
    if path.suffix == ".zip" or os.path.isfile(f"{text}.zip"):  # noqa: PTH113 (must accept any text)
        return f"For a Stable-Baselines3 model, write sb3:{text}. That unpickles the file."
    if path.suffix == ".py":
        place = "" if path.parent == Path() else f" Run the command in {path.parent}."
        return (
            f"Write {path.stem}:{name or 'NAME'}, with the name of the class or function in "
            f"{path.name} that makes a policy from an environment.{place}"
        )
    if path.name in (SETTINGS, WEIGHTS):
        return f"Give the folder, {path.parent}."
    return suggestion(text, [*BUILT_IN, GENERAL, PRETRAINED])


def import_object(text: str) -> Any:
    """Import what ``module:name`` names, also from the working folder."""
    match = re.fullmatch(r"(\w+(?:\.\w+)*):(\w+)", text)
    if not match or match[1].endswith(".py"):
        raise InputError(
            f"unknown policy {text!r}: it is not a built-in name, an existing folder, a table or "
            f"module:factory. {_right_spelling(text)}"
        )
    if str(Path.cwd()) not in sys.path:  # a console script leaves the working folder out
        sys.path.append(str(Path.cwd()))
    module, name = match.groups()
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise PolicyError(f"cannot load policy {text}: {error!r}") from error
