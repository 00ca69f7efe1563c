"""The arithmetic of cholesky.py. Indices are unsigned, which lets the inner loops vectorise."""

from typing import NamedTuple

import numpy as np

from ctm_gym.model import Indices, compiled, inlined, reordering
from ctm_gym.scenario import Floats

from .csr import CsrMatrix, Indices32
from .lapack import dpotrf, dsyrk, dtrsm

# BLAS takes every argument by pointer, so each flag, scalar and size is the start of an array.
_FLAGS = np.frombuffer(b"LRNT", dtype=np.uint8)
_SCALARS = np.array([1.0, -1.0])
_SMALL = 48  # up to this size, calling the routines takes longer than the work


class Fronts(NamedTuple):
    """F fronts. Front f has the variables, rows and border from entry f up to the next."""

    first_variable: Indices  # (F + 1,)
    first_row: Indices
    first_border: Indices
    children: Indices  # (F,) how many updates each takes from the stack
    sign: Floats  # (F,) of its pivots


@reordering
def factorise(
    fronts: Fronts,
    rows: CsrMatrix,
    in_parent: Indices32,
    weights: Floats,
    damping: float,
    factor: Floats,
    stack: Floats,
    space: Floats,
    stacked: Indices,
    ends: Indices,
    start: int,
    stop: int,
) -> bool:
    """Eliminate the fronts from `start` up to `stop`, each of which is built in `space`.

    `stacked` has the front of each update in `stack`. `ends` says how far those two and `factor`
    are filled.
    """
    top, stack_end, factor_end = ends[0], ends[1], ends[2]
    for front in range(start, stop):
        sign = fronts.sign[front]
        pivots = fronts.first_variable[front + 1] - fronts.first_variable[front]
        size = pivots + fronts.first_border[front + 1] - fronts.first_border[front]
        matrix = space[: size * size].reshape(size, size)
        for k in range(size * size):
            space[k] = 0.0
        for row in range(fronts.first_row[front], fronts.first_row[front + 1]):
            for entry in range(rows.first[row], rows.first[row + 1]):
                k, scaled = rows.columns[entry], sign * weights[row] * rows.values[entry]
                matrix[k, k] += scaled * rows.values[entry] * (1.0 + damping)
                for other in range(rows.first[row], entry):
                    matrix[rows.columns[other], k] += scaled * rows.values[other]
        for _ in range(fronts.children[front]):
            top -= 1
            child = stacked[top]
            places = in_parent[fronts.first_border[child] : fronts.first_border[child + 1]]
            stack_end -= len(places) * (len(places) + 1) // 2
            _add_update(stack[stack_end:], sign * fronts.sign[child], places, matrix)
        if not _eliminate(matrix, pivots):
            return False
        factor_end += _pack(matrix, 0, pivots, factor[factor_end:])
        stack_end += _pack(matrix, pivots, size, stack[stack_end:])
        stacked[top] = front
        top += size > pivots
    ends[0], ends[1], ends[2] = top, stack_end, factor_end
    return True


@reordering
def _add_update(update: Floats, sign: float, places: Indices32, matrix: Floats) -> None:
    size, read = np.uint64(len(places)), np.uint64(0)
    for i in range(size):
        row = places[i]
        for j in range(i, size):
            matrix[row, places[j]] += sign * update[read + j - i]
        read += size - i


@reordering
def _pack(matrix: Floats, first: int, end: int, packed: Floats) -> np.int64:
    """Copy some rows of the upper triangle, and return the number of their entries."""
    size, written = np.uint64(len(matrix)), np.uint64(0)
    for i in range(np.uint64(first), np.uint64(end)):
        for j in range(size - i):
            packed[written + j] = matrix[i, i + j]
        written += size - i
    return np.int64(written)


@reordering
def substitute(
    fronts: Fronts, border: Indices32, factor: Floats, vector: Floats, local: Floats
) -> None:
    """Solve L diag(sign) Lᵀ x = `vector` in place. Each row of `factor` is a column of L.

    `local` is space for the values on a border.
    """
    read, one = np.uint64(0), np.uint64(1)
    for front, sign in enumerate(fronts.sign):
        start, end, first, size = _extent(fronts, front)
        for k in range(size):
            local[k] = 0.0
        for i in range(start, end):
            value = vector[i] / factor[read]
            vector[i] = sign * value
            for j in range(one, end - i):
                vector[i + j] -= value * factor[read + j]
            read += end - i
            for k in range(size):
                local[k] += value * factor[read + k]
            read += size
        for k in range(size):
            vector[border[first + k]] -= local[k]
    for front in range(len(fronts.sign) - 1, -1, -1):
        start, end, first, size = _extent(fronts, front)
        for k in range(size):
            local[k] = vector[border[first + k]]
        for later in range(end - start):
            pivot, known = end - one - later, 0.0
            read -= size
            for k in range(size):
                known += factor[read + k] * local[k]
            read -= later + one
            for j in range(one, later + one):
                known += factor[read + j] * vector[pivot + j]
            vector[pivot] = (vector[pivot] - known) / factor[read]


@inlined
def _extent(fronts: Fronts, front: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    """Return where a front's own variables start and end, and its border's start and size."""
    start, end = fronts.first_variable[front], fronts.first_variable[front + 1]
    first, last = fronts.first_border[front], fronts.first_border[front + 1]
    return np.uint64(start), np.uint64(end), np.uint64(first), np.uint64(last - first)


@compiled
def _eliminate(matrix: Floats, pivots: int) -> bool:
    """Turn the first rows of an upper triangle into Lᵀ, and the others into the Schur complement.

    Return False if a pivot is not positive.
    """
    return _by_loops(matrix, pivots) if len(matrix) <= _SMALL else _by_lapack(matrix, pivots)


@reordering
def _by_loops(matrix: Floats, pivots: int) -> bool:
    size, one = np.uint64(len(matrix)), np.uint64(1)
    for i in range(size):
        done = np.uint64(i if i < pivots else pivots)
        first = done % np.uint64(3)
        for k in range(first):
            factor = matrix[k, i]
            for j in range(i, size):
                matrix[i, j] -= factor * matrix[k, j]
        for k in range(first + one, done, np.uint64(3)):  # three rows at a time is faster
            a, b, c = matrix[k - one, i], matrix[k, i], matrix[k + one, i]
            for j in range(i, size):
                matrix[i, j] -= a * matrix[k - one, j] + b * matrix[k, j] + c * matrix[k + one, j]
        if i < pivots:
            if not matrix[i, i] > 0:
                return False
            factor = 1 / np.sqrt(matrix[i, i])
            for j in range(i, size):
                matrix[i, j] *= factor
    return True


@compiled
def _by_lapack(matrix: Floats, pivots: int) -> bool:
    """LAPACK sees the transpose of a row-major array, and so a lower triangle."""
    lower, right, as_is, transposed = _FLAGS[0:], _FLAGS[1:], _FLAGS[2:], _FLAGS[3:]
    one, minus_one = _SCALARS[0:], _SCALARS[1:]
    sizes = np.array([pivots, len(matrix) - pivots, len(matrix), 0], np.int32)
    own, others, stride, info = sizes[0:], sizes[1:], sizes[2:], sizes[3:]
    dpotrf(lower.ctypes, own.ctypes, matrix.ctypes, stride.ctypes, info.ctypes)
    if others[0] and not info[0]:
        beside, rest = matrix[0, pivots:], matrix[pivots, pivots:]
        # fmt: off
        dtrsm(right.ctypes, lower.ctypes, transposed.ctypes, as_is.ctypes, others.ctypes,
              own.ctypes, one.ctypes, matrix.ctypes, stride.ctypes, beside.ctypes, stride.ctypes)
        dsyrk(lower.ctypes, as_is.ctypes, others.ctypes, own.ctypes, minus_one.ctypes,
              beside.ctypes, stride.ctypes, one.ctypes, rest.ctypes, stride.ctypes)
        # fmt: on
    return bool(info[0] == 0)  # which also keeps `sizes` alive while LAPACK points into it
