"""A multifrontal Cholesky factorisation of Aᵀ diag(weights) A, for one sparse A and many weights.

The variables are eliminated in groups. A group's front is a dense matrix over its own variables and
its border: the later variables that they touch. It adds up the rows of A that begin in the group,
and the updates that earlier fronts left on a stack. Eliminating the group leaves an update on its
border. Only upper triangles are used, and they are stored row after row.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ctm_gym.model import Indices, compiled
from ctm_gym.scenario import Floats

from .csr import CsrMatrix, Indices32
from .elimination import Fronts, factorise, substitute

_WORK_AT_ONCE = 1e10  # multiplications, after which compiled code returns so that Ctrl-C is seen


class Cholesky:
    """Solves systems in Aᵀ diag(weights) A.

    Args:
        matrix: A, in CSR form.
        group: the number of each variable's group. Any groups give the right answer, but they
            decide the work. Those with lower numbers are eliminated first.
        is_negative: whether each variable's pivot is negative, which a whole group must share.

    Attributes:
        size: the bytes that `factorise` will take.
    """

    def __init__(self, matrix: Any, group: Indices, is_negative: NDArray[np.bool_]) -> None:
        self._order = np.argsort(group, kind="stable")
        position = np.empty(len(group), matrix.indices.dtype)
        position[self._order] = np.arange(len(group))
        arrays = matrix.data.copy(), position[matrix.indices], matrix.indptr
        matrix = sparse.csr_array(arrays, matrix.shape)
        matrix.sort_indices()
        filled = np.flatnonzero(np.diff(matrix.indptr))
        leading = matrix.indices[matrix.indptr[filled]]
        order = np.argsort(leading, kind="stable")
        self._row_order = filled[order]
        self._rows = CsrMatrix.of(matrix[self._row_order])

        # The two ends differ, so that `first` has an entry even if there are no variables.
        first = np.flatnonzero(np.diff(group[self._order], prepend=-1, append=-2))
        self._fronts = fronts = Fronts(
            first_variable=first,
            first_row=np.searchsorted(leading[order], first),
            first_border=np.zeros_like(first),
            children=np.zeros_like(first[1:]),
            sign=np.where(is_negative[self._order[first[:-1]]], -1.0, 1.0),
        )
        self._border, self._in_parent, stack = _find_borders(fronts, self._rows)
        pivots, border = np.diff(first), np.diff(fronts.first_border)
        self._width = int(np.max(pivots + border, initial=0))
        self._lengths = int(pivots @ (pivots + 1 + 2 * border)) // 2, stack, self._width**2
        self.size = 8 * sum(self._lengths)
        work = np.cumsum(pivots * (pivots + border) ** 2) // _WORK_AT_ONCE
        self._pauses = np.flatnonzero(np.diff(work, prepend=-1, append=-1))

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        """The factor, the stack, and the space for one front."""
        factor, stack, space = map(np.empty, self._lengths)
        return factor, stack, space

    def factorise(self, weights: Floats, damping: float) -> bool:
        """Factorise with the diagonal raised by the share `damping`. Say whether that worked."""
        structure = self._fronts, self._rows, self._in_parent
        weights, stacked = weights[self._row_order], np.empty_like(self._fronts.children)
        ends = np.zeros(3, np.int64)
        return all(
            factorise(*structure, weights, damping, *self._arrays, stacked, ends, start, stop)
            for start, stop in pairwise(self._pauses.tolist())
        )

    def solve(self, vector: Floats) -> Floats:
        """Return the solution for the right side `vector`."""
        ordered = vector[self._order]
        substitute(self._fronts, self._border, self._arrays[0], ordered, np.empty(self._width))
        solution = np.empty_like(vector)
        solution[self._order] = ordered
        return solution


@compiled
def _find_borders(fronts: Fronts, rows: CsrMatrix) -> tuple[Indices32, Indices32, int]:
    """Fill in `fronts`, and turn the columns of `rows` into places within their fronts.

    Return all borders, the place of each of their variables in the front that takes the update, and
    the greatest length of the stack.
    """
    count = len(fronts.children)
    variables = fronts.first_variable[-1]
    first_border = fronts.first_border
    border, in_parent = np.empty(variables, np.uint32), np.empty(variables, np.uint32)
    last_seen_in = np.full(variables, -1)
    place = np.empty(variables, np.uint32)
    # For each update on the stack: its front, the stack's length, and its least variable, up to it.
    stacked, length = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    least = np.full(count + 1, variables)
    top = longest = 0
    for front in range(count):
        start, end = fronts.first_variable[front], fronts.first_variable[front + 1]
        if first_border[front] + variables > len(border):
            border = np.concatenate((border, border))
            in_parent = np.concatenate((in_parent, in_parent))
        bottom = top
        while least[bottom] < end:
            bottom -= 1
        fronts.children[front] = top - bottom
        own_rows = rows.first[fronts.first_row[front]], rows.first[fronts.first_row[front + 1]]
        columns = rows.columns[own_rows[0] : own_rows[1]]

        found = border[first_border[front] :]
        size = 0
        for child in stacked[bottom + 1 : top + 1]:
            known = border[first_border[child] : first_border[child + 1]]
            size = _insert(known, end, front, last_seen_in, found, size)
        size = _insert(columns, end, front, last_seen_in, found, size)
        first_border[front + 1] = first_border[front] + size

        for variable in range(start, end):
            place[variable] = variable - start
        for k in range(size):
            place[found[k]] = end - start + k
        for child in stacked[bottom + 1 : top + 1]:
            for k in range(first_border[child], first_border[child + 1]):
                in_parent[k] = place[border[k]]
        for k in range(len(columns)):
            columns[k] = place[columns[k]]

        top = bottom
        if size:
            top += 1
            stacked[top], least[top] = front, min(least[bottom], found[0])
            length[top] = length[bottom] + size * (size + 1) // 2
            longest = max(longest, length[top])
    return border[: first_border[-1]].copy(), in_parent[: first_border[-1]].copy(), longest


@compiled
def _insert(
    variables: Indices32, least: int, front: int, last_seen_in: Indices, found: Indices32, size: int
) -> int:
    """Add the new `variables` from `least` on to the sorted `found[:size]`. Return its size."""
    for variable in variables:
        if variable >= least and last_seen_in[variable] != front:
            last_seen_in[variable] = front
            k = size
            while k and found[k - 1] > variable:
                found[k] = found[k - 1]
                k -= 1
            found[k] = variable
            size += 1
    return size
