"""Sums of products in vector instructions, which the compiler would not find for loops so short."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils

WIDTH = 16
# The processor's own prefetching leaves one core short of the memory's bandwidth.
_AHEAD = 512
_VECTOR, _INT = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


class Vectors:
    """Writes the body of an intrinsic whose first arguments are these arrays."""

    def __init__(self, context: Any, builder: Any, signature: Any, arrays: Any) -> None:
        self._context, self._builder = context, builder
        self._sum = cgutils.alloca_once(builder, _VECTOR)
        self.arrays = [
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, arrays, strict=False)
        ]

    def _lanes(self, data: Any, index: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(data, [index]), _VECTOR.as_pointer())

    def load(self, data: Any, index: Any) -> Any:
        return self._builder.load(self._lanes(data, index), align=8)

    def stream(self, data: Any, index: Any) -> Any:
        """Loads with prefetching, for an array that is read once from its start to its end.

        The array may be in single precision.
        """
        builder, is_single = self._builder, data.type == ir.FloatType().as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in [2 * _AHEAD] if is_single else range(_AHEAD, _AHEAD + WIDTH, 8):
            later = builder.gep(data, [builder.add(index, index.type(line))])
            builder.call(prefetch, [builder.bitcast(later, cgutils.voidptr_t), _INT(0), _INT(3), _INT(1)])
        if not is_single:
            return self.load(data, index)
        singles = builder.bitcast(
            builder.gep(data, [index]), ir.VectorType(ir.FloatType(), WIDTH).as_pointer()
        )
        return builder.fpext(builder.load(singles, align=4), _VECTOR)

    def repeat(self, data: Any, index: Any) -> Any:
        """Loads one entry into every lane."""
        builder = self._builder
        one = builder.insert_element(_VECTOR(None), builder.load(builder.gep(data, [index])), _INT(0))
        return builder.shuffle_vector(one, one, ir.VectorType(_INT, WIDTH)(None))

    @contextlib.contextmanager
    def summing(self, start: Any, first: Any, last: Any) -> Iterator[Any]:
        """Writes a loop whose sum begins at `start`, or at zero for None."""
        self._builder.store(_VECTOR(None) if start is None else start, self._sum)
        with cgutils.for_range(self._builder, last, start=first) as loop:
            yield loop.index

    def add_product(self, a: Any, b: Any) -> None:
        builder = self._builder
        product = builder.fmul(a, b, flags=["contract"])
        builder.store(builder.fadd(builder.load(self._sum), product, flags=["contract"]), self._sum)

    def store_sum(self, data: Any, index: Any) -> Any:
        self._builder.store(self._builder.load(self._sum), self._lanes(data, index), align=8)
        return self._context.get_dummy_value()
