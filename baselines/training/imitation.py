"""Pre-train a learner on plans that were made with hindsight of their own episodes."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from ctm_gym.envs.batch import Batch

from ..optimal.plan import hindsight_actions
from .gradient import GradientLearner

_UPDATES, _BATCH, _RATE = 2000, 256, 1e-3


def imitate(learner: GradientLearner, seeds: Sequence[int], advance: Callable[[int], None]) -> None:
    """Fit the learner's outputs to the plans' actions, along the plans' own trajectories.

    The plans know the future and the learner does not, so it learns their mean in each state.
    """
    envs, plans = learner.envs, []
    for seed in seeds:
        plans.append(hindsight_actions(envs.task, seed))
        advance(1)
    batch, seen, wanted = Batch(envs.task, len(seeds)), [], []
    observations = batch.reset(seeds)
    memory = np.tile(envs.base.blank if envs.base else [], (len(seeds), 1))
    for actions in np.stack(plans, axis=1):
        inputs, proposed = envs.inputs(observations, memory)
        seen.append(envs.scaled(inputs))
        wanted.append((actions - proposed) / envs.stride)
        observations = batch.step(actions)
    inputs_seen, targets = (torch.from_numpy(np.concatenate(each)) for each in (seen, wanted))
    optimiser = torch.optim.Adam(learner.actor.parameters(), _RATE)
    for _ in range(_UPDATES):
        chosen = torch.randint(len(targets), (_BATCH,))
        optimiser.zero_grad()
        loss = torch.nn.functional.huber_loss(learner.outputs(inputs_seen[chosen]), targets[chosen])
        torch.autograd.backward(loss)
        optimiser.step()
