"""Sparse matrices as compiled code takes them. Their products start faster than SciPy's."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctm_gym.model import compiled
from ctm_gym.scenario import Floats

Indices32 = NDArray[np.uint32]  # unsigned, so that compiled code need not check for negative ones


class CsrMatrix(NamedTuple):
    """A matrix in compressed sparse row (CSR) form."""

    first: Indices32
    columns: Indices32
    values: Floats
    width: int

    @classmethod
    def of(cls, matrix: Any) -> "CsrMatrix":
        """Convert SciPy's form."""
        first, columns = (part.astype(np.uint32) for part in (matrix.indptr, matrix.indices))
        return cls(first, columns, matrix.data, int(matrix.shape[1]))

    def times(self, vector: Floats) -> Floats:
        """Return the product with a vector."""
        return _times(self.first, self.columns, self.values, vector)

    def transposed_times(self, vector: Floats) -> Floats:
        """Return the product of the transpose with a vector."""
        return _transposed_times(*self, vector)


@compiled
def _times(first: Indices32, columns: Indices32, values: Floats, vector: Floats) -> Floats:
    product = np.empty(len(first) - 1)
    for row in range(len(product)):
        total = 0.0
        for entry in range(first[row], first[row + 1]):
            total += values[entry] * vector[columns[entry]]
        product[row] = total
    return product


@compiled
def _transposed_times(
    first: Indices32, columns: Indices32, values: Floats, width: int, vector: Floats
) -> Floats:
    product = np.zeros(width)
    for row, factor in enumerate(vector):
        for entry in range(first[row], first[row + 1]):
            product[columns[entry]] += values[entry] * factor
    return product
