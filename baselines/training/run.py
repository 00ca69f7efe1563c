"""`train`, and its run of a network that is made for one road."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from threadpoolctl import threadpool_limits

from ctm_gym import InputError
from ctm_gym.errors import check_whole
from ctm_gym.files import PathLike, check_output
from ctm_gym.simulators import SimulatorLike, in_simulator
from ctm_gym.storage import FREEWAYS, ScenarioLike, is_freeways
from ctm_gym.task import Simulator, Task, TaskOptions, build_task, check_differentiable

from ..episodes.seeds import check_training_days, training_seeds
from ..policies.adapters import adapt
from ..policies.built_in import is_robust
from ..policies.folder import save_policy
from ..policies.learned import Layer, Learned
from ..policies.lookup import PolicyFactory
from ..policies.open_loop import OpenLoop, Uncontrolled
from ..runtime.processes import process_pool
from ..runtime.progress import progress_bar
from . import checkpoint
from .backprop import Backprop
from .checkpoint import Checkpoint, Validation, load_checkpoint
from .density_noise import density_errors
from .evolution import Evolution
from .general_run import GeneralRun
from .imitation import imitate
from .learner import Learner
from .sb3 import Ppo, Sac, Sb3Learner
from .scoring import mean_cost_and_return, policy_cost
from .settings import GeneralSettings, Settings, SettingsLike, load_settings
from .training_env import Normalization, TrainingEnv
from .validated_run import OnUpdate, Training, ValidatedRun

_LEARNERS: dict[str, Callable[..., Learner]] = {
    "ppo": Ppo,
    "sac": Sac,
    "es": Evolution,
    "gradient": Backprop,
}
_UNCLIPPED = 100.0  # PPO's outputs need no limit, as the action is clipped later
_LOG_STD = -1.0  # of the outputs that measure the normalisation, if the algorithm has no noise
_SEED_STRIDE = 7919  # a prime, by which each step taken moves a resumed learner's seed


def train(
    scenario: ScenarioLike | Task,
    out: PathLike,
    *,
    algorithm: str | None = None,
    base: str | None = None,
    imitation_episodes: int | None = None,
    steps: int | None = None,
    config: SettingsLike | None = None,
    seed: int = 0,
    simulator: SimulatorLike = "ctm",
    workers: int = 1,
    resume: bool = False,
    tensorboard: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    command: str | None = None,
    **options: Unpack[TaskOptions],
) -> Training:
    """Train a policy, and write it to the policy folder `out`.

    Args:
        scenario, options: as for the environment, but by default the observation is centred and
            the reward is the refund. ``"CTM-Freeways-v1"`` trains a network like ``general``, on
            generated roads, and takes no options.
        algorithm: ``"ppo"``, the default; ``"sac"``; ``"es"``, an evolution strategy; or
            ``"gradient"``, back-propagation through the simulator.
        base: a built-in policy or a tuned one's folder, whose actions the network corrects; or
            ``"general"`` or a folder of its kind, which goes on learning by gradients.
        imitation_episodes: how many hindsight plans PPO or SAC imitates first.
        steps: environment steps in all.
        config: a shipped name, a YAML file or a mapping that replaces default settings. The four
            arguments above replace its keys in turn.
        seed: decides the initial weights, the exploration and the training episodes.
        simulator: ``"ctm"``; or ``"metanet"``, for all but gradients and imitation.
        workers: the local processes that play generated roads. The result is the same for any.
        resume: whether to go on from the checkpoint in `out`, if there is one.
        tensorboard: a folder for TensorBoard's logs.
        overwrite: whether to write into a folder that is not empty.
        progress: whether to show progress bars.
        command: a note for the policy folder of how it was made.
    """
    task = None if is_freeways(scenario) else build_task(scenario, **options)
    if task is None and (given := [*options, *["simulator"] * (simulator != "ctm")]):
        raise InputError(f"{scenario} takes no {min(given)}, as each of its roads has its own")
    task = task and in_simulator(task, simulator)
    if check_whole("the number of workers", workers, 1) > 1 and task is not None:
        raise InputError(f"only training on {FREEWAYS} uses workers")
    if task and not (task.interface.has_flat_observation and task.interface.has_standard_action):
        raise InputError(
            "a policy folder holds a network for a standard observation, plain or centred, and "
            "the standard action. Train on CTMVecEnv or DifferentiableEnv directly."
        )
    observation, reward = options.get("observation"), options.get("reward")
    settings = load_settings(
        config,
        task.id_options if task else None,
        on_freeways=task is None,
        algorithm=algorithm,
        base=base and str(base),
        imitation_episodes=imitation_episodes,
        steps=steps,
        observation=observation if isinstance(observation, str) else None,
        reward=reward if isinstance(reward, str) else None,
    )
    if task and task.simulator and not can_train_in(task.simulator, settings):
        raise InputError(
            f"this cannot be trained in {task.simulator.title}. METANET takes PPO, SAC and es, "
            "without imitation. Otherwise train on the road that 'ctm-gym calibrate' fits to it."
        )
    if task and settings.algorithm == "gradient":
        check_differentiable(task)
        if task.interface.custom_reward:
            raise InputError("the gradient algorithm minimises the cost, and takes no reward")
    seed = check_whole("the seed", seed, 0)
    if seed >= 2**32:
        raise InputError(f"the training seed must be below 2**32, not {seed}")
    folder = Path(out)
    is_unfinished = (folder / checkpoint.NAME).exists()
    if is_unfinished and not (resume or overwrite):
        raise InputError(f"{folder} holds an unfinished run. Pass --resume, or --overwrite.")
    earlier = load_checkpoint(folder) if is_unfinished and resume else None
    check_output(folder, folder=True, overwrite=overwrite or earlier is not None)
    if tensorboard is not None:
        check_output(Path(tensorboard), folder=True, overwrite=True)

    logs = [] if tensorboard is None else [TensorBoardOutputFormat(str(tensorboard))]
    with one_thread(), closing(Logger(None, list(logs))) as logger:

        def log(validation: Validation) -> None:
            logger.record("validation/cost", validation.cost)
            logger.dump(validation.step)

        if isinstance(settings, GeneralSettings):
            task = task and training_task(task, settings)
            with process_pool(workers) if workers > 1 else nullcontext() as pool:
                general = GeneralRun(task, settings, seed, folder, command, earlier, pool)
                return general.complete(log, progress)
        assert task is not None
        run = TrainingRun(task, settings, seed, folder, command, earlier, logger)
        run.imitate_plans(progress)
        return run.complete(log, progress)


def can_train_in(simulator: Simulator, settings: Settings) -> bool:
    """Whether a simulator is fast enough, and the method needs nothing of the model."""
    imitates = getattr(settings, "imitation_episodes", 0)
    return not (settings.algorithm == "gradient" or imitates or simulator.is_microscopic)


def with_resolved_base(task: Task, settings: Settings) -> Settings:
    """Return `settings` with every setting of a rule that is their base spelled out."""
    if settings.base is None or isinstance(settings, GeneralSettings):
        return settings
    if is_robust(settings.base):
        raise InputError(f"{settings.base} changes with the perturbation, so it is no base")
    return settings.model_copy(update={"base": PolicyFactory(task).resolved(settings.base)})


def training_task(task: Task, settings: Settings) -> Task:
    """Return `task` with the observation and the reward that the learner gets.

    Its episodes have no inflow factors, which no policy foresees.
    """
    task = check_training_days(task).forecast()
    reward = task.interface.custom_reward or settings.reward
    return task.with_interface(observation=settings.observation, reward=reward)


@contextmanager
def one_thread() -> Iterator[None]:
    """Use one thread. Small networks gain nothing from more, and results vary with their number."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


class TrainingRun(ValidatedRun):
    """Learns a network for one road, on its own or as a correction to a rule."""

    def __init__(
        self,
        task: Task,
        settings: Settings,
        seed: int,
        folder: Path,
        command: str | None,
        earlier: Checkpoint | None,
        logger: Logger,
    ) -> None:
        factory = PolicyFactory(task)
        sumo_episodes = settings.base and factory.origin(settings.base).get("sumo_episodes")
        settings = with_resolved_base(task, settings)
        task = self._task = training_task(task, settings)
        super().__init__(task, settings, seed, folder, command, earlier)
        self._logger = logger
        self._imitated = getattr(settings, "imitation_episodes", 0)
        self._has_custom_code = bool(task.objective.custom or task.interface.custom_reward)
        if sumo_episodes:
            self._origin["sumo_episodes"] = sumo_episodes
        if self._has_custom_code:
            self._origin["own_code"] = True

        generator = np.random.default_rng(self._seeds[0])  # every candidate meets the same errors
        self._errors = density_errors(task, settings, len(self._seeds), generator)
        self._uncontrolled = policy_cost(task, Uncontrolled(task), self._seeds)

        base = None if settings.base is None else adapt(factory.rule(settings.base), task)
        reach = getattr(settings, "reach", _UNCLIPPED)
        self._envs = TrainingEnv(task, base, settings.num_envs, reach)
        self._envs.use_normalization(self._normalization(earlier))
        # A resumed run must not meet its first episodes again.
        learner_seed = (seed + self._done * _SEED_STRIDE) % 2**32
        self._learner = _LEARNERS[settings.algorithm](self._envs, settings, learner_seed)
        if earlier:
            self._restore(earlier)
        updates = math.ceil(settings.steps / self._learner.steps_per_update)
        self._total = updates * self._learner.steps_per_update

    def _normalization(self, earlier: Checkpoint | None) -> Normalization:
        if earlier:
            return Normalization._make(earlier.state[f"units.{n}"] for n in Normalization._fields)
        seeds = training_seeds(self._seed, self._settings.num_envs)
        noise = math.exp(getattr(self._settings, "log_std", _LOG_STD))
        measured = self._envs.measure_normalization(seeds, noise, np.random.default_rng(self._seed))
        measured.cost_spread[:] /= getattr(self._settings, "reward_scale", 1.0)
        return measured

    def _restore(self, earlier: Checkpoint) -> None:
        if not np.allclose(self._custom_results(), earlier.custom_results, rtol=1e-7, atol=0):
            raise InputError(
                f"the run in {self._folder} cannot be resumed: your cost or reward function now "
                "gives other values"
            )
        self._learner.restore(earlier.state)

    def _custom_results(self) -> list[float]:
        """Play the validation episodes under a user's cost and reward, whose code has no hash.

        The best policy, no control and full restriction span the traffic that learning can meet.
        """
        if not self._has_custom_code:
            return []
        task = self._task
        best = Learned(task, self._best, self._envs.base)
        shut = OpenLoop(task, np.tile(task.actions.encode(0.0), (task.decisions, 1)))
        results: list[float] = []
        for policy in (best, Uncontrolled(task), shut):
            results += mean_cost_and_return(task, policy, self._seeds)
        return results

    def imitate_plans(self, progress: bool) -> None:
        """Begin a new run by imitation, if the settings ask for that."""
        if self._imitated and not self._curve:
            assert isinstance(self._learner, Sb3Learner)
            with progress_bar("Plans to imitate", self._imitated, progress) as advance:
                imitate(self._learner, training_seeds(self._seed, self._imitated), advance)

    def _learn(self, on_update: OnUpdate) -> None:
        self._learner.learn(self._done, self._total, self._logger, on_update)

    def _judge(self) -> tuple[list[Layer], float]:
        policy = self._learner.policy()
        if self._done == 0 and not self._imitated:
            policy = self._envs.opened(policy)  # so that the best is never worse than no control
        return list(policy.layers), policy_cost(self._task, policy, self._seeds, self._errors)

    def _state(self) -> dict[str, np.ndarray]:
        units = self._envs.normalization._asdict()
        return self._learner.state() | {f"units.{name}": array for name, array in units.items()}

    def _save_policy(self, record: dict[str, Any]) -> None:
        save_policy(self._folder, self._task, self._settings.base, self._best, record)
