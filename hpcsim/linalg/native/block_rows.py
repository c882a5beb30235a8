"""A rank's rows of a DG matrix as dense blocks."""

import numpy as np
from scipy.sparse import bsr_array

from hpcsim.linalg.native import block_kernels
from hpcsim.linalg.native.vector_kernels import WIDTH
from hpcsim.support.arrays import Floats, Ints

# For smaller blocks PETSc's unrolled kernels are as fast.
LEAST_SIZE = 8


class BlockRows:
    """Dense blocks for the compiled product. Block k lies in the block row `rows[k]`.

    The blocks of a row have to be consecutive, and the rows are processed in the order given.
    """

    def __init__(self, rows: Ints, columns: Ints, blocks: Floats, dtype: type = np.float64) -> None:
        firsts = np.flatnonzero(np.diff(rows, prepend=-1))
        self._pattern = [
            array.astype(np.int32) for array in (rows[firsts], np.append(firsts, len(rows)), columns)
        ]
        self._values: Floats = np.zeros(blocks.size + WIDTH, dtype)
        self._size = blocks.shape[1]
        self._values[:-WIDTH].reshape(blocks.shape)[:] = blocks.transpose(0, 2, 1)
        self.nbytes = self._values.nbytes + sum(array.nbytes for array in self._pattern)

    def multiply(self, x: Floats, y: Floats, adds: bool = False) -> None:
        """Computes y = A x, or with `adds` y += A x. Rows without blocks are left as they are."""
        block_kernels.multiply(*self._pattern, self._values, self._size, x, y, adds)


def rows_of(matrix: bsr_array) -> Ints:
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))
