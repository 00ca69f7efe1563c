"""Score a built-in or learned policy on many episodes at once."""

import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import cloudpickle
import numpy as np

from ctm_gym import InputError, generate_freeway
from ctm_gym.errors import check_whole
from ctm_gym.scenario import Floats
from ctm_gym.task import Observation, Task, build_task

from ..episodes.rollout import Controller, mean_cost, rollout
from ..policies.interface import BasePolicy
from ..policies.lookup import PolicyFactory
from ..runtime.processes import process_pool

_EPISODES_ON_A_ROAD = 4


def policy_cost(
    task: Task, policy: BasePolicy, seeds: Sequence[int], errors: Observation | None = None
) -> float:
    """Return the mean cost over `seeds`. If nothing is random, one episode stands for all.

    `errors` (decisions, seeds, entries) are added to the observations.
    """
    if errors is None and not (task.perturbation.is_random or task.scenario.detectors):
        seeds = seeds[:1]
    return mean_cost(task, _controller(policy, len(seeds), errors), seeds)


def _controller(policy: BasePolicy, episodes: int, errors: Observation | None = None) -> Controller:
    """Return a controller that plays `policy` once through, from a fresh memory."""
    memory = np.tile(policy.initial_memory, (episodes, 1))
    if errors is None:
        return lambda seen: policy.act(seen, memory)
    remaining = iter(errors)
    return lambda seen: policy.act(seen + next(remaining), memory)


@contextmanager
def rule_scorer(
    task: Task, factory: PolicyFactory, seeds: Sequence[int], workers: int
) -> Iterator[Callable[[str], float]]:
    """Yield a function from the text of a built-in policy to its mean cost over `seeds`."""
    if check_whole("the number of workers", workers, 1) > 1 and not task.is_microscopic:
        raise InputError("only tuning in SUMO uses workers")
    if not task.is_microscopic:
        yield lambda text: policy_cost(task, factory.rule(text), seeds)
        return
    with ExitStack() as stack:
        map_seeds = stack.enter_context(process_pool(workers)).map if workers > 1 else map

        def score(text: str) -> float:
            packed = cloudpickle.dumps((task, factory.rule(text)))
            return float(np.mean(list(map_seeds(partial(_cost_in_sumo, packed), seeds))))

        yield score


def scorer_on_freeways(seeds: Sequence[int]) -> Callable[[str], float]:
    """Return a function from the text of a built-in policy to its mean cost on generated roads.

    Every few seeds share a road, and a road's cost counts as a share of its cost without control.
    Roads with a meter that has no detector are left out, as no setting keeps that queue in bounds.
    """
    shares = [seeds[k : k + _EPISODES_ON_A_ROAD] for k in range(0, len(seeds), _EPISODES_ON_A_ROAD)]
    roads = (build_task(generate_freeway(seed)) for seed in itertools.count(seeds[0]))
    tasks = list(itertools.islice(filter(_sees_every_meter, roads), len(shares)))
    factories = [PolicyFactory(task, cache=False) for task in tasks]

    def costs(text: str) -> Floats:
        roads = zip(tasks, factories, shares, strict=True)
        return np.array([policy_cost(task, maker.rule(text), some) for task, maker, some in roads])

    uncontrolled = costs("uncontrolled")
    return lambda text: float(np.mean(costs(text) / uncontrolled))


def _sees_every_meter(task: Task) -> bool:
    """Whether the observation has the queue at each meter."""
    return bool((task.observations.entry_of["vehicles"][task.actuator_map.cells] >= 0).all())


def _cost_in_sumo(packed: bytes, seed: int) -> float:
    task, policy = pickle.loads(packed)
    return float(rollout(task, _controller(policy, 1), [seed]).cost[0])


def mean_cost_and_return(
    task: Task, policy: BasePolicy, seeds: Sequence[int]
) -> tuple[float, float]:
    """Return the mean cost and the mean sum of rewards over `seeds`."""
    rewards = []
    act = _controller(policy, len(seeds))
    costs = rollout(task, act, seeds, lambda batch, _: rewards.append(batch.rewards().mean())).cost
    return float(costs.mean()), float(sum(rewards))
