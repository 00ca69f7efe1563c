"""Look inside a user's environment: single or vector, native or not, under any wrappers."""

import copy
import pickle
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper

from ctm_gym import CTMEnv, InputError
from ctm_gym.envs import BatchView, FreewaysEnv, batch_of
from ctm_gym.task import Simulator, Task, identity_of

# The wrappers of Gymnasium and Stable-Baselines3 that leave observations and actions as they are.
_HARMLESS = frozenset(
    """
    Autoreset ClipAction ClipReward DictInfoToList FlattenObservation HumanRendering Monitor
    NormalizeReward OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics RecordVideo
    RenderCollection TimeLimit TransformReward VecCheckNan VecMonitor VecVideoRecorder
    """.split()  # noqa: SIM905
)
# Wrappers that change observations, but never actions.
OBSERVATION_WRAPPERS = (
    "NormalizeObservation",
    "TransformObservation",
    "RescaleObservation",
    "VecNormalize",
    "VecFrameStack",
)
_ALTERING = (
    gymnasium.ObservationWrapper,
    gymnasium.ActionWrapper,
    gymnasium.vector.VectorObservationWrapper,
    gymnasium.vector.VectorActionWrapper,
)
_MAX_PROBED_STEPS = 10_000  # over all copies
_SB3_VECTORS = "stable_baselines3.common.vec_env"


@dataclass
class Contents:
    """What an environment holds.

    Attributes:
        tasks: the task of each separate copy; one for a native vector environment.
        wrappers: every wrapper in this process, from the outside in.
        remote_wrappers: the class names of those in worker processes.
        natives: the ctm-gym environments that are in this process.
        time_limits: the numbers of actions after which anything truncates an episode.
        recent_tasks: by seed, the tasks of running and last episodes that had reset options.
    """

    tasks: list[Task] = field(default_factory=list)
    wrappers: list[Any] = field(default_factory=list)
    remote_wrappers: list[str] = field(default_factory=list)
    natives: list[Any] = field(default_factory=list)
    time_limits: list[int] = field(default_factory=list)
    recent_tasks: dict[int, Task] = field(default_factory=dict)

    @property
    def simulator(self) -> Simulator | None:
        """What moves the traffic of any copy in place of the Cell Transmission Model."""
        return next((task.simulator for task in self.tasks if task.simulator), None)

    def task(self, *parts: str) -> Task:
        """Return the task, on whose `parts` all copies must agree."""
        first = identity_of(self.tasks[0]).digests()
        for other in self.tasks[1:]:
            if part := identity_of(other).differing_part(first, *parts):
                raise InputError(
                    f"the copies of this environment differ in their {part}. Pass one."
                )
        return self.tasks[0]

    def altering_wrapper(self, *ignored: str) -> str | None:
        """Name a wrapper that changes observations or actions, or that cannot be shown not to."""
        for wrapper in self.wrappers:
            name = type(wrapper).__name__
            if name not in ignored and _alters(wrapper):
                return name
        accepted = {*_HARMLESS, *ignored}
        return next((name for name in self.remote_wrappers if name not in accepted), None)


def contents_of(env: Any) -> Contents:
    """Find the ctm-gym tasks in `env`, and all that wraps them."""
    contents = Contents()
    _search(env, contents)
    return contents


def _is_instance(env: object, class_name: str, module: str = _SB3_VECTORS) -> bool:
    """Test for a class of an optional library, without importing that library."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(env, getattr(loaded, class_name))


def _inner(wrapper: Any) -> Any:
    return wrapper.venv if _is_instance(wrapper, "VecEnvWrapper") else wrapper.env


def _search(env: Any, contents: Contents) -> None:
    while isinstance(env, gymnasium.Wrapper | VectorWrapper) or _is_instance(env, "VecEnvWrapper"):
        contents.wrappers.append(env)
        if isinstance(env, gymnasium.wrappers.TimeLimit):
            contents.time_limits.append(env.get_wrapper_attr("_max_episode_steps"))
        env = _inner(env)
    if isinstance(env, BatchView):
        batch = batch_of(env)
        contents.natives.append(env)
        contents.tasks.append(batch.task)
        contents.recent_tasks |= batch.recent_tasks()
        if time_limit := getattr(env, "max_episode_steps", None):
            contents.time_limits.append(time_limit)
    elif isinstance(env, SyncVectorEnv) or _is_instance(env, "DummyVecEnv"):
        for single in env.envs:
            _search(single, contents)
    elif _is_instance(getattr(env, "unwrapped", None), "CTMParallelEnv", "ctm_gym.envs.parallel"):
        _search(env.unwrapped.env, contents)
    elif isinstance(env, AsyncVectorEnv):
        _search_workers(env.call, env.get_attr, contents)
    elif _is_instance(env, "SubprocVecEnv"):
        _search_workers(env.env_method, env.get_attr, contents)
    elif isinstance(env, FreewaysEnv):
        raise InputError(
            "this needs an environment with one road, such as CTM-v1 with scenario='freeway:0'"
        )
    else:
        raise InputError(f"expected a ctm-gym environment, not {env!r}")


def _search_workers(
    call: Callable[[str], Any], get: Callable[[str], Any], contents: Contents
) -> None:
    """Ask worker processes only for what they are sure to have, as an error would end them."""
    # A worker shows its wrappers only in its text, such as "<Monitor<TimeLimit<CTMEnv instance>>>".
    # The spaces cannot replace this, since a wrapper that delays actions leaves them as they are.
    chains = [re.findall(r"<(\w+)", text) for text in call("__str__")]
    for chain in chains:
        if "CTMEnv" not in chain:
            raise InputError(f"expected a ctm-gym environment, but a worker holds {chain}")
        contents.remote_wrappers += chain[: chain.index("CTMEnv")]
    for task, recent_tasks in map(pickle.loads, call("_pickled_tasks")):
        contents.tasks.append(task)
        contents.recent_tasks |= recent_tasks
    if all("TimeLimit" in chain for chain in chains):
        contents.time_limits += get("_max_episode_steps")


def _alters(wrapper: Any) -> bool:
    """Tell whether a wrapper changes observations or actions: by its class, or else by a trial."""
    kind = type(wrapper)
    inner = _inner(wrapper)
    is_stock = kind.__module__.startswith(("gymnasium", "stable_baselines3"))
    if is_stock and kind.__name__ in _HARMLESS:
        return False
    if _is_instance(wrapper, "VecNormalize"):
        return bool(wrapper.norm_obs)
    if isinstance(wrapper, gymnasium.RewardWrapper | gymnasium.vector.VectorRewardWrapper):
        return False
    if isinstance(wrapper, gymnasium.wrappers.DtypeObservation):
        return not np.can_cast(np.float32, wrapper.dtype)
    if (
        isinstance(wrapper, _ALTERING)
        or wrapper.observation_space != inner.observation_space
        or wrapper.action_space != inner.action_space
    ):
        return True
    try:
        return not _passes_through(wrapper)
    except Exception as error:  # a user's wrapper can fail in any way
        warnings.warn(
            f"The wrapper {kind.__name__} could not be tried on a copy ({error!r}). If it changes "
            "observations or actions, the policy will play wrongly.",
            stacklevel=2,
        )
        return False


class _Witness(CTMEnv):
    """An environment that keeps the last observation that it gave, and the actions that it got."""

    def reset(self, **keywords: Any) -> Any:
        self.observation, info = super().reset(**keywords)
        self.actions_received: list[np.ndarray] = []
        return self.observation.copy(), info

    def step(self, action: Any) -> Any:
        self.actions_received.append(np.array(action))
        self.observation, *others = super().step(action)
        return self.observation.copy(), *others


def _copy_over_witnesses(wrapper: Any, task: Task) -> tuple[Any, list[_Witness]]:
    """Copy a wrapper, with witnesses in the place of the environments that it wraps."""
    inner = _inner(wrapper)
    if isinstance(wrapper, gymnasium.Wrapper):
        witness = _Witness(task)
        return copy.deepcopy(wrapper, {id(inner): witness}), [witness]
    witnesses = [_Witness(task) for _ in range(inner.num_envs)]
    makers: list[Any] = [lambda witness=witness: witness for witness in witnesses]
    if _is_instance(wrapper, "VecEnv"):
        vector = sys.modules[_SB3_VECTORS].DummyVecEnv(makers)
        vector.seed(0)
    else:
        vector = SyncVectorEnv(makers)
    return copy.deepcopy(wrapper, {id(inner): vector}), witnesses


def _passes_through(wrapper: Any) -> bool:
    """Play an episode through a copy of the wrapper, and compare its two sides at every step."""
    task = contents_of(_inner(wrapper)).tasks[0]
    env, witnesses = _copy_over_witnesses(wrapper, task)
    is_single = isinstance(wrapper, gymnasium.Wrapper)
    action_space = witnesses[0].action_space
    action_space.seed(0)

    def agree(outside: Any, inside: list[Any]) -> bool:
        return np.array_equal(np.ravel(outside), np.ravel(inside))

    observation = env.reset() if _is_instance(wrapper, "VecEnv") else env.reset(seed=0)[0]
    if not agree(observation, [witness.observation for witness in witnesses]):
        return False
    for step in range(min(task.decisions - 1, _MAX_PROBED_STEPS // len(witnesses))):
        actions = np.array([action_space.sample() for _ in witnesses])
        observation, _, *ends, _ = env.step(actions[0].copy() if is_single else actions.copy())
        if np.any(ends):  # a time limit; vector environments have reset by now
            break
        if not agree(observation, [witness.observation for witness in witnesses]):
            return False
        if not agree(actions, [witness.actions_received[step:] for witness in witnesses]):
            return False
    return True
