"""Search a built-in policy's settings with CMA-ES."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple, Unpack

import numpy as np
from cmaes import CMA

from ctm_gym import InputError, generate_freeway
from ctm_gym.errors import check_choice, check_whole
from ctm_gym.files import PathLike, check_output
from ctm_gym.scenario import Floats
from ctm_gym.simulators import Drivers, SimulatorLike, in_simulator
from ctm_gym.storage import ScenarioLike, is_freeways
from ctm_gym.task import Task, TaskOptions, build_task

from ..episodes.seeds import check_training_days, tuning_seeds
from ..policies.built_in import BUILT_IN, ROBUST, Setting, built_in, policy_text
from ..policies.folder import save_policy
from ..policies.lookup import PolicyFactory
from ..runtime.progress import progress_bar
from .scoring import rule_scorer, scorer_on_freeways

_SOLVING = ("mpc", "open-loop", "open-loop-released")  # a trial of these takes solves
# What a search in another simulator tries first: factors on these settings, one after the other.
_SCANS = {"set_point": (1, 1.15, 1.3, 1.5, 1.8, 0.85), "relief": (1, 1.15, 1.35, 0.85)}
_SPREAD, _SPREAD_IN_SUMO = 0.2, 0.12  # of the first generation, as a share of each range
_SETTLED = 1e-5  # the relative range of a generation's costs at which the search starts again

_Attempt = Callable[[dict[str, float]], float]  # tries some settings, and returns their cost


class _Trial(NamedTuple):
    policy: str
    cost: float


@dataclass(frozen=True)
class Tuning:
    """How a search went. Costs are means over the tuning episodes.

    Attributes:
        policy: the best policy, as a text that names it with all its settings.
        cost: its cost.
        default_cost: the cost with the settings that the policy has without this search.
        trials: the settings tried.
        episodes: the episodes of each trial.
        seconds: the time that the search took.
    """

    policy: str
    cost: float
    default_cost: float
    trials: int
    episodes: int
    seconds: float


def tune(
    scenario: ScenarioLike | Task,
    policy: str,
    *,
    out: PathLike | None = None,
    trials: int | None = None,
    episodes: int | None = None,
    seed: int = 0,
    simulator: SimulatorLike = "ctm",
    drivers: Drivers | None = None,
    sumo_step: str | None = None,
    workers: int = 1,
    overwrite: bool = False,
    progress: bool = False,
    command: str | None = None,
    **options: Unpack[TaskOptions],
) -> Tuning:
    """Find good settings for a built-in policy, on episodes that no evaluation uses.

    Args:
        scenario, options: as for the environment. ``"CTM-Freeways-v1"`` looks for one setting for
            all generated roads. It takes no options and no `out`, and its costs are shares of no
            control's.
        policy: its name. Settings given with it, as in ``"alinea@reach=500"``, stay fixed.
        out: a policy folder to write.
        trials: how many settings to try: by default 600; 20 for a policy that solves programs;
            or 40 in SUMO.
        episodes: how many episodes each is tried on: by default 64, or else 4.
        seed: decides the search.
        simulator, drivers, sumo_step: as for the environment.
        workers: the local processes that play episodes in SUMO.
        overwrite: whether to write into a folder that is not empty.
        progress: whether to show a progress bar.
        command: a note for the policy folder of how it was made.
    """
    on_freeways = is_freeways(scenario)
    if on_freeways and (options or simulator != "ctm" or out is not None):
        raise InputError(
            f"{scenario} takes no options, as each of its roads has its own, and writes no folder, "
            "as that would fit one road. The tuned policy is the name with its settings."
        )
    road = generate_freeway(0) if on_freeways else scenario  # which only shows the kind of task
    task = check_training_days(build_task(road, **options).forecast().standard())
    started = time.perf_counter()
    name, fixed = built_in(policy) or (policy, {})
    tunable = [key for key, rule in BUILT_IN.items() if rule.settings and key != ROBUST]
    check_choice("policy to tune", name, tunable)
    free = {key: setting for key, setting in BUILT_IN[name].settings.items() if key not in fixed}
    if not free:
        raise InputError(f"{policy} fixes every setting, which leaves none to tune")
    task = in_simulator(task, simulator, drivers, sumo_step)
    in_sumo = task.is_microscopic
    trials, episodes = search_size(policy, trials, episodes, task)
    seed = check_whole("the seed", seed, 0)
    if out is not None:
        check_output(Path(out), folder=True, overwrite=overwrite)

    factory = PolicyFactory(task, cache=False)
    seeds = tuning_seeds(episodes)
    resolve = str if on_freeways else factory.resolved  # the defaults depend on the road
    default = resolve(policy)
    tried: list[_Trial] = []
    with (
        rule_scorer(task, factory, seeds, workers) as on_one_road,
        progress_bar("Tuning", trials, progress) as advance,
    ):
        score = scorer_on_freeways(seeds) if on_freeways else on_one_road
        default_cost = score(default)
        costs = {default: default_cost}  # by the text with all settings, so none is played twice

        def attempt(settings: dict[str, float]) -> float:
            text = policy_text(name, fixed | settings)
            resolved = resolve(text)
            if resolved not in costs:
                costs[resolved] = score(resolved)
            tried.append(_Trial(text, costs[resolved]))
            advance(1)
            return costs[resolved]

        if task.simulator:
            _, defaults = built_in(default) or (name, {})
            free = _scan_set_points(attempt, free, defaults, len(task.actuator_map.low), trials)
        spread = _SPREAD_IN_SUMO if in_sumo else _SPREAD
        _search(attempt, free, trials - len(tried), seed % 2**32, spread)
    best = min([*tried, _Trial(default, default_cost)], key=lambda trial: trial.cost)
    seconds = time.perf_counter() - started
    result = Tuning(best.policy, best.cost, default_cost, len(tried), episodes, seconds)
    if out is not None:
        record: dict[str, object] = {
            "command": command,
            "tuned": policy,
            "seed": seed,
            "perturbation": task.perturbation.ranges(),
        }
        if task.simulator:
            record["simulator"] = task.simulator.record()
        if in_sumo:
            record["sumo_episodes"] = len(costs) * episodes
        save_policy(Path(out), task, best.policy, [], record | asdict(result))
    return result


def search_size(
    policy: str, trials: int | None, episodes: int | None, task: Task
) -> tuple[int, int]:
    """Return the numbers of trials and of episodes in each, with the defaults for `policy`."""
    solves = policy.partition("@")[0] in _SOLVING
    if trials is None:
        trials = 20 if solves else 40 if task.is_microscopic else 600
    if episodes is None:
        episodes = 4 if solves or task.is_microscopic else 64
    trials = check_whole("the number of trials", trials, 5)
    return trials, check_whole("the number of episodes", episodes, 1)


def _rounded(value: float) -> float:
    """Round to three significant digits, which keeps a policy's text short."""
    return float(f"{value:.3g}")


def _scan_set_points(
    attempt: _Attempt, free: dict[str, Setting], model: dict[str, float], meters: int, trials: int
) -> dict[str, Setting]:
    """Start a short search from the `model`'s settings, with the best of a few other set points.

    A simulator's critical density is not the model's, and no other setting matters as much.
    """
    start = {key: _rounded(np.clip(model[key], free[key].low, free[key].high)) for key in free}
    scanned = [key for key in _SCANS if key in free and (key != "relief" or meters > 1)]
    if "relief" in scanned:
        start["relief"] = max(start["relief"], free["relief"].start)
    for key in scanned:
        factors = np.array(_SCANS[key][: trials - 1])  # one trial is left for the search
        values = (start[key] * factors).clip(free[key].low, free[key].high)
        costs = {value: attempt(start | {key: value}) for value in map(_rounded, values)}
        start[key] = min(costs, key=costs.__getitem__, default=start[key])
        trials -= len(values)
    return {key: setting._replace(start=start[key]) for key, setting in free.items()}


def _search(
    attempt: _Attempt, free: dict[str, Setting], trials: int, seed: int, spread: float
) -> None:
    """Try the settings' start, and then what CMA-ES proposes, anew whenever it has settled.

    It searches the unit cube, which stands for the settings' ranges.
    """
    ranges = [(setting.start, setting.low, setting.high) for setting in free.values()]
    first, low, high = np.array(ranges, dtype=float).T
    in_logs = low > 0
    for row in (first, low, high):
        np.log(row, out=row, where=in_logs)

    def cost(point: Floats) -> float:
        values = low + point[: len(free)] * (high - low)
        values[in_logs] = np.exp(values[in_logs])
        return attempt(dict(zip(free, map(_rounded, values), strict=True)))

    start = (first - low) / (high - low)
    if len(free) == 1:  # CMA-ES needs two dimensions
        start = np.append(start, 0.5)
    cost(start)
    bounds = np.tile([0.0, 1.0], (len(start), 1))
    population = 5 if trials < 100 else 16
    search, generation = None, []
    for trial in range(1, trials):
        if search is None:
            search_seed = (seed + trial) % 2**32
            search = CMA(start, spread, bounds, seed=search_seed, population_size=population)
        point = search.ask()
        generation.append((point, cost(point)))
        if len(generation) == population:
            search.tell(generation)
            costs = [value for _, value in generation]
            generation = []
            if np.ptp(costs) <= _SETTLED * abs(costs[0]):
                search = None
