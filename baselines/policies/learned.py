"""A trained network as a policy, which needs only NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctm_gym.envs.actions import Action
from ctm_gym.envs.observations import Observation
from ctm_gym.envs.task import Task

from .interface import Memoryless


class Layer(NamedTuple):
    """An affine map."""

    weight: NDArray[np.float32]  # (outputs, inputs)
    bias: NDArray[np.float32]  # (outputs,)


class Learned(Memoryless):
    """Affine layers with tanh between them; the last one's output, clipped, is the action."""

    def __init__(self, task: Task, layers: Sequence[Layer]) -> None:
        super().__init__(task)
        self.layers = tuple(layers)

    def _act(self, observations: Observation) -> Action:
        # In float64, the float32 action hardly ever depends on the batch size or the BLAS.
        signal = observations.astype(np.float64)
        for weight, bias in self.layers[:-1]:
            signal = np.tanh(signal @ weight.T + bias)
        weight, bias = self.layers[-1]
        return np.clip(signal @ weight.T + bias, -1.0, 1.0).astype(np.float32)
