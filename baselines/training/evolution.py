"""An evolution strategy on one small network that all entries of the action share.

Near a breakdown, the action noise of PPO and SAC costs more than there is to gain. This method
perturbs the weights instead, once for each episode, and plays every perturbation and its opposite
on the same episode, so that the luck of the draw cancels.
"""

import math
from collections.abc import Callable

import numpy as np
from stable_baselines3.common.logger import Logger

from ctm_gym.scenario import Floats
from ctm_gym.task import DERIVED_SEEDS

from ..policies.learned import Layer, Learned
from .learner import Tensors
from .neighbourhoods import features
from .settings import EsSettings
from .training_env import LEAST_SPREAD, Floats32, TrainingEnv

_CLIP = 3.0  # a pair counts for at most this many mean differences
_MOMENTUM = 0.8
_BYPASS = 0.01  # inputs this small pass through tanh as good as unchanged


class Evolution:
    """Entry k's output is ``tanh(f A + b[k]) · c + f · (d + e[k]) + g[k]`` for its features f."""

    def __init__(self, envs: TrainingEnv, settings: EsSettings, seed: int) -> None:
        self._envs, self._settings = envs, settings
        self._generator = np.random.default_rng(seed)
        self.steps_per_update = envs.num_envs * envs.task.decisions
        weights = features(envs.task, envs.base is not None) * (envs.normalization.scale > 0)
        entries, count, _ = weights.shape
        # As if inputs were independent: exact for one input, and of the right size for a window.
        spread = np.divide(
            1.0,
            envs.normalization.scale,
            where=envs.normalization.scale > 0,
            out=envs.normalization.scale * 0,
        )
        usual = np.sqrt(np.mean((weights @ spread) ** 2, axis=0))
        weights /= np.maximum(usual, LEAST_SPREAD)[:, None]
        self._weights = weights.reshape(entries * count, -1).T.astype(np.float32)
        hidden = settings.hidden_units
        self._shapes = [
            (count, hidden), (entries, hidden), (hidden,), (count,), (entries, count), (entries,)
        ]  # fmt: skip
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        self._parameters, self._momentum = np.zeros((2, self._ends[-1]))
        self._parameters[: self._ends[0]] = self._generator.normal(0, count**-0.5, self._ends[0])

    def learn(
        self, done: int, total: int, logger: Logger, on_update: Callable[[int], None]
    ) -> None:
        """Go from `done` steps to `total`, one generation at a time."""
        settings, pairs = self._settings, self._envs.num_envs // 2
        for steps in range(done, total, self.steps_per_update):
            on_update(steps)
            noise = self._generator.normal(size=(pairs, len(self._parameters)))
            seeds = self._generator.integers(DERIVED_SEEDS, 2 * DERIVED_SEEDS, pairs).tolist()
            candidates = self._parameters + math.exp(settings.log_std) * np.vstack([noise, -noise])
            costs = self._play(candidates, seeds * 2)
            logger.record("rollout/cost", float(costs.mean()))
            worse = costs[:pairs] - costs[pairs:]
            slope = (worse / (np.abs(worse).mean() or 1.0)).clip(-_CLIP, _CLIP) @ noise
            self._momentum += (1 - _MOMENTUM) * (slope / math.sqrt(pairs) - self._momentum)
            self._parameters -= (
                settings.learning_rate * max(1 - steps / total, 0.05) * self._momentum
            )

    def _unpacked(self, parameters: Floats) -> list[Floats32]:
        parts = zip(np.split(parameters, self._ends[:-1], axis=1), self._shapes, strict=True)
        return [part.reshape(-1, *shape).astype(np.float32) for part, shape in parts]

    def _play(self, candidates: Floats, seeds: list[int]) -> Floats:
        inner, inner_bias, outer, direct, own, bias = self._unpacked(candidates)
        direct = direct[:, None] + own

        def outputs(inputs: Floats32) -> Floats32:
            seen = ((inputs - self._envs.normalization.mean) @ self._weights).reshape(direct.shape)
            bent = np.tanh(seen @ inner + inner_bias) @ outer[..., None]
            return np.asarray(bent[..., 0] + np.einsum("bkf,bkf->bk", seen, direct) + bias)

        return np.asarray(-self._envs.rewards(outputs, seeds).sum(axis=0) * self._envs.reward_scale)

    def policy(self) -> Learned:
        """The shared network, written out with a block of hidden units for each entry."""
        inner, inner_bias, outer, direct, own, bias = (
            part[0] for part in self._unpacked(self._parameters[None])
        )
        entries = len(bias)
        weights = self._weights.T.reshape(entries, len(direct), -1)
        bypass = _BYPASS * np.einsum("kf,kfi->ki", direct + own, weights)[:, None]
        first = np.concatenate([inner.T @ weights, bypass], axis=1).reshape(-1, weights.shape[2])
        first_bias = (
            np.pad(inner_bias, ((0, 0), (0, 1))).ravel() - first @ self._envs.normalization.mean
        )
        last = np.kron(np.eye(entries), np.append(outer, 1 / _BYPASS)).astype(np.float32)
        return self._envs.policy([Layer(first, first_bias), Layer(last, bias)])

    def state(self) -> Tensors:
        """The parameters and their momentum."""
        return {"parameters": self._parameters, "momentum": self._momentum}

    def restore(self, state: Tensors) -> None:
        """Take over an earlier `state`."""
        self._parameters[:], self._momentum[:] = state["parameters"], state["momentum"]
