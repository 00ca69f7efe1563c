"""A Stable-Baselines3 network as a policy, behind the vector wrappers that it was trained with."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

LIBRARIES = ("stable_baselines3.", "sb3_contrib.")


class Normalize(NamedTuple):
    """What `VecNormalize` does to observations, with its statistics frozen."""

    mean: NDArray[np.float64]
    deviation: NDArray[np.float64]
    limit: float

    @classmethod
    def of(cls, wrapper: Any) -> list["Normalize"]:
        """Return the step that `wrapper` takes, or none if it normalises only rewards."""
        if not wrapper.norm_obs:
            return []
        moments = wrapper.obs_rms
        return [cls(moments.mean.copy(), np.sqrt(moments.var + wrapper.epsilon), wrapper.clip_obs)]


Step = Normalize | int  # a number is the frames that `VecFrameStack` stacks


class Sb3Policy:
    """A network behind the vector wrappers that it was trained with.

    `is_timed` says that an observation's last entry is the time left, which shows episodes' starts.
    """

    def __init__(
        self, network: Any, steps: list[Step], shape: tuple[int, ...], is_timed: bool
    ) -> None:
        self.network, self._steps, self._shape, self._is_timed = network, steps, shape, is_timed
        self._last: tuple[int, Any] = 0, None  # the last call's number of rows, and its state

    @property
    def is_stock(self) -> bool:
        """Whether the library defines all of the network, so that its weights identify it."""
        parts = getattr(self.network, "modules", lambda: [self.network])()
        return all(type(part).__module__.startswith((*LIBRARIES, "torch.")) for part in parts)

    def sha256(self) -> str:
        """Hash the network's layers and weights, and the steps before it."""
        steps = [
            step if isinstance(step, int) else [np.ravel(x).tolist() for x in step]
            for step in self._steps
        ]
        digest = hashlib.sha256(repr((self.network, steps)).encode())
        for tensor in self.network.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
        return digest.hexdigest()

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], Any]:
        """Return the action for an observation, or for each of a batch, and the state to pass back.

        Stacked frames and a recurrent network's memory are in that state. If it is None, the last
        call's is used.
        """
        is_single = np.shape(observation) == self._shape
        rows = np.asarray(observation)[None] if is_single else np.asarray(observation)
        starts = (
            np.zeros(len(rows), np.bool_)
            if episode_start is None
            else np.asarray(episode_start, np.bool_)
        )
        if self._is_timed:
            starts = starts | (rows[:, -1] == 1)
        knows_starts = self._is_timed or episode_start is not None
        if state is None and knows_starts and not starts.all() and self._last[0] == len(rows):
            state = self._last[1]
        earlier, memory = state or ([None] * len(self._steps), None)
        stacks: list[Any] = list(earlier)
        for index, step in enumerate(self._steps):
            if isinstance(step, Normalize):
                rows = (
                    ((rows - step.mean) / step.deviation)
                    .clip(-step.limit, step.limit)
                    .astype(np.float32)
                )
            else:
                rows = stacks[index] = _stacked(rows, stacks[index], starts, step)
        actions, memory = self.network.predict(rows, memory, starts, deterministic)
        is_stateless = memory is None and all(stack is None for stack in stacks)
        self._last = len(rows), None if is_stateless else (stacks, memory)
        return actions[0] if is_single else actions, self._last[1]


def _stacked(
    rows: np.ndarray, earlier: np.ndarray | None, starts: NDArray[np.bool_], frames: int
) -> np.ndarray:
    """Append the newest frame. As in `VecFrameStack`, an episode starts with frames of zeros."""
    stack = np.zeros((*rows.shape[:-1], frames * rows.shape[-1]), rows.dtype)
    if earlier is not None:
        stack[~starts, ..., : -rows.shape[-1]] = earlier[~starts, ..., rows.shape[-1] :]
    stack[..., -rows.shape[-1] :] = rows
    return stack
