"""The Newton system of a multistage program, in variables that keep it sparse.

The variables y are counts: the sum of an input up to each step. An input is then the difference of
two counts, and a state is B times the last counts, so the dynamics hold by construction.

That fails where B changes, as turning ratios do. From there on the state has an offset, which is
one more variable. A tie makes it equal to the offset before, less what the change of B would have
added. A tie's multiplier has a negative pivot, and is eliminated after all that the tie holds.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ctm_gym.model import Indices
from ctm_gym.scenario import Floats

from .cholesky import Cholesky
from .csr import CsrMatrix
from .dissection import dissect

# Any positive weight gives the same solution, and a small one rounds least. With a power of two,
# the squares of a multiplier cancel exactly. Any remainder would let high prices stretch a tie.
_TIE_WEIGHT = 2.0**-20
_SMALL = 1500  # inputs in all steps, up to which it is fastest to eliminate step after step
_DAMPINGS = (1e-15, 1e-14, 1e-13, 1e-11, 1e-9)


class Dynamics:
    """x(t) = x(t − 1) + B(t − 1) u(t − 1) + added(t), for N states and K inputs in T steps.

    Args:
        effects: (T × N, T × K) B, as a block diagonal matrix.
        is_free: (T, K) the other inputs are zero, and no part of w.
        added: (T, N).
    """

    def __init__(self, effects: Any, is_free: NDArray[np.bool_], added: Floats) -> None:
        self.effects, self.is_free, self.added = effects, is_free, added
        self._on_next_states = CsrMatrix.of(_delayed(effects, len(added))[:, is_free.ravel()])

    def roll_out(self, inputs: Floats) -> Floats:
        """Return w = (x, u) for the free inputs."""
        changes = self.added + self._on_next_states.times(inputs).reshape(self.added.shape)
        return np.concatenate([changes.cumsum(axis=0).ravel(), inputs])

    def adjoint(self, gradient: Floats) -> tuple[Floats, Floats]:
        """Turn partial derivatives by w into total ones, by the states and by the free inputs."""
        by_states = gradient[: self.added.size].reshape(self.added.shape)
        price = by_states[::-1].cumsum(axis=0)[::-1].ravel()
        return price, gradient[len(price) :] + self._on_next_states.transposed_times(price)


class Newton:
    """Finds the y that minimises ½ Σ weights × (G Z y)² + ½ curvature·x² − vector·y under the ties.

    Attributes:
        basis: Z, which turns y into a change of w.
        rows: G Z.
        size: the bytes that the factors will take.
    """

    def __init__(self, dynamics: Dynamics, matrix: Any, curvature: Floats) -> None:
        effects, is_free = dynamics.effects, dynamics.is_free
        (steps, states), inputs = dynamics.added.shape, is_free.shape[1]
        changes = (
            effects[states:, inputs:] - effects[: (steps - 1) * states, : (steps - 1) * inputs]
        )
        has_changed = np.diff(changes.indptr) > 0
        is_tied = np.append(np.zeros(states, np.bool_), has_changed)
        first_offset, ties = int(is_free.sum()), int(is_tied.sum())
        width = first_offset + 2 * ties
        counts = _latest(is_free, 0, width)
        offsets = _latest(is_tied.reshape(steps, states), first_offset, width)

        of_states = _delayed(effects @ counts + offsets, steps)
        of_inputs = (counts - _delayed(counts, steps))[is_free.ravel()]
        basis = sparse.vstack([of_states, of_inputs], "csr")
        rows = [matrix @ basis]
        if curvature.any():
            rows.append(basis[np.flatnonzero(curvature)])
        self.basis, self.rows = CsrMatrix.of(basis), CsrMatrix.of(rows[0])

        if is_free.size <= _SMALL:
            grid = np.repeat(np.arange(steps), inputs)
        else:
            grid = dissect(_cliques(dynamics, changes), steps, inputs).ravel()
        group = 2 * _highest_in_columns(counts, grid)
        if ties:
            tied = changes[has_changed] @ counts[:-inputs]
            tied += (offsets - _delayed(offsets, steps))[is_tied]
            group += 2 * _highest_in_columns(offsets, _highest_in_rows(effects, grid))
            group[-ties:] = _highest_in_rows(tied, group) + 1
            # For a tie c and its multiplier m, (c + m)² − (c − m)² is 4 c m. The third term, c²,
            # gives a positive pivot even to an offset that no constraint has.
            multipliers = sparse.eye_array(ties, width, k=width - ties, format="csr")
            rows += [tied + multipliers, tied - multipliers, tied]
        tie_weights = np.repeat([_TIE_WEIGHT, -_TIE_WEIGHT, _TIE_WEIGHT], ties)
        self._fixed_weights = np.concatenate([curvature[curvature != 0], tie_weights])
        self._cholesky = Cholesky(sparse.vstack(rows, "csr"), group, is_negative=group % 2 == 1)
        self.size, self.solve = self._cholesky.size, self._cholesky.solve

    def factorise(self, weights: Floats) -> bool:
        """Factorise with the least damping that overcomes rounding errors, if any does."""
        weights = np.concatenate([weights, self._fixed_weights])
        return any(self._cholesky.factorise(weights, damping) for damping in _DAMPINGS)


def _latest(is_new: NDArray[np.bool_], first_variable: int, width: int) -> Any:
    """Return the matrix that picks, for each step and column, its last new variable, if any."""
    number = np.where(is_new, np.cumsum(is_new, dtype=np.int32).reshape(is_new.shape), 0)
    latest = np.maximum.accumulate(number, axis=0).ravel()
    first = np.cumsum(np.append(False, latest > 0), dtype=np.int32)
    arrays = np.ones(first[-1]), latest[latest > 0] + (first_variable - 1), first
    return sparse.csr_array(arrays, shape=(is_new.size, width))


def _delayed(matrix: Any, steps: int) -> Any:
    """Move each row of a step-major matrix to the next step."""
    first = np.pad(matrix.indptr, (matrix.shape[0] // steps, 0))[: len(matrix.indptr)]
    arrays = matrix.data[: first[-1]], matrix.indices[: first[-1]], first
    return sparse.csr_array(arrays, shape=matrix.shape)


def _highest_in_columns(matrix: Any, values: Indices) -> Indices:
    """Return for each column the highest value of the rows that it has, or 0."""
    highest = np.zeros(matrix.shape[1], np.int64)
    np.maximum.at(highest, matrix.indices, values[_rows_of_entries(matrix)])
    return highest


def _highest_in_rows(matrix: Any, values: Indices) -> Indices:
    highest = np.zeros(matrix.shape[0], np.int64)
    np.maximum.at(highest, _rows_of_entries(matrix), values[matrix.indices])
    return highest


def _rows_of_entries(matrix: Any) -> Indices:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _cliques(dynamics: Dynamics, changes: Any) -> list[set[int]]:
    """Return for each state the inputs that ever act on it."""
    states, is_used = dynamics.added.shape[1], np.any(dynamics.is_free, axis=0).tolist()
    cliques: list[set[int]] = [set() for _ in range(states)]
    for matrix in (dynamics.effects[:states], changes):
        pairs = _rows_of_entries(matrix) % states, matrix.indices % len(is_used)
        for state, acting in set(zip(*pairs, strict=True)):
            if is_used[acting]:
                cliques[state].add(int(acting))
    return cliques
