"""Products of small matrices, on processors with AVX2.

Most BLAS kernels first copy both factors into blocks, which for the sampler's matrices takes as
long as the arithmetic. These read them where they lie. They are written in LLVM's own terms,
since numba would not keep a block of sums in registers.

A matrix is given as its address and its two strides, in bytes, and the sizes as (rows, columns,
depth). Each sets ``out = times * a @ b + keep * out``, and the rows of `out` must be contiguous.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

_NAME, _NAMED = (vars(config)[key] for key in ("CPU_NAME", "CPU_FEATURES"))
_FEATURES = (_NAMED or ("" if _NAME else get_host_cpu_features())).split(",")
QUICKER_THAN_BLAS = "+avx2" in _FEATURES

_WIDTH = 4  # of a register
_INTEGER, _LANE, _NUMBER = ir.IntType(64), ir.IntType(32), ir.DoubleType()


class _Product:
    """Emits the code of one product, block by block."""

    def __init__(self, builder: Any, values: Sequence[Any]) -> None:
        self.code, (self.times, self.keep) = builder, values[4:]
        self.out, self.a, self.b, sizes = (cgutils.unpack_tuple(builder, x) for x in values[:4])
        self.rows, self.columns, self.depth = sizes

    def in_blocks(self, length: Any, sizes: Sequence[int], body: Callable[..., None]) -> None:
        """Cover a `length` with blocks of each size in turn, calling ``body(start, size)``."""
        code, start = self.code, _INTEGER(0)
        for size in sizes:
            stop = code.sub(length, code.urem(code.sub(length, start), _INTEGER(size)))
            with cgutils.for_range_slice(code, start, stop, _INTEGER(size)) as (place, _):
                body(place, size)
            start = stop

    def along_rows(self, j: Any, width: int, i: Any, height: int) -> None:
        """A block of `out` as sums of b's rows, which are contiguous."""
        sums = {self._after(i, r): self._zeros(width) for r in range(height)}
        with cgutils.for_range(self.code, self.depth) as loop:
            row = self._read(self.b, loop.index, j, width)
            for r, total in sums.items():
                self._add(total, self._lanes(self._read(self.a, r, loop.index, 1), width), row)
        for r, total in sums.items():
            self._write(r, j, self.code.load(total))

    def along_depth(self, j: Any, width: int, i: Any, height: int) -> None:
        """A block of `out` as inner products, where a's rows and b's columns are contiguous."""
        rows = [self._after(i, r) for r in range(height)]
        columns = [self._after(j, c) for c in range(width)]
        sums = {pair: self._zeros(_WIDTH) for pair in product(rows, columns)}

        def step(k: Any, size: int) -> None:
            padded = [min(lane, size) for lane in range(_WIDTH)]
            left = {r: self._pick(self._read(self.a, r, k, size), None, padded) for r in rows}
            right = {c: self._pick(self._read(self.b, k, c, size), None, padded) for c in columns}
            for (r, c), total in sums.items():
                self._add(total, left[r], right[c])

        self.in_blocks(self.depth, (_WIDTH, 1), step)
        for r in rows:  # add up the lanes of four sums at once
            parts = [self.code.load(sums[r, columns[c % width]]) for c in range(_WIDTH)]
            for low, high in (([0, 4, 2, 6], [1, 5, 3, 7]), ([0, 1, 4, 5], [2, 3, 6, 7])):
                pairs = zip(parts[::2], parts[1::2], strict=True)
                parts = [self.code.fadd(self._pick(*x, low), self._pick(*x, high)) for x in pairs]
            self._write(r, j, self._pick(parts[0], None, range(width)))

    def _after(self, place: Any, count: int) -> Any:
        return self.code.add(place, _INTEGER(count))

    def _zeros(self, width: int) -> Any:
        return cgutils.alloca_once_value(self.code, ir.VectorType(_NUMBER, width)(None))

    def _address(self, matrix: Sequence[Any], i: Any, j: Any, width: int) -> Any:
        code, (start, down, across) = self.code, matrix
        offset = code.add(code.mul(i, down), code.mul(j, across))
        place = code.gep(code.inttoptr(start, cgutils.voidptr_t), [offset])
        return code.bitcast(place, ir.VectorType(_NUMBER, width).as_pointer())

    def _read(self, matrix: Sequence[Any], i: Any, j: Any, width: int) -> Any:
        return self.code.load(self._address(matrix, i, j, width), align=8)

    def _pick(self, first: Any, second: Any, lanes: Sequence[int]) -> Any:
        """Some `lanes` of two vectors side by side; None stands for zeros."""
        mask = ir.VectorType(_LANE, len(lanes))(list(lanes))
        return self.code.shuffle_vector(first, second or first.type(None), mask)

    def _lanes(self, value: Any, width: int) -> Any:
        """One number in all lanes."""
        return self._pick(self.code.bitcast(value, ir.VectorType(_NUMBER, 1)), None, [0] * width)

    def _add(self, total: Any, x: Any, y: Any) -> None:
        code, fused = self.code, ["contract"]
        code.store(code.fadd(code.load(total), code.fmul(x, y, flags=fused), flags=fused), total)

    def _write(self, i: Any, j: Any, total: Any) -> None:
        code, width = self.code, total.type.count
        old = code.fmul(self._read(self.out, i, j, width), self._lanes(self.keep, width))
        # What is not kept may be anything, even NaN.
        old = code.select(code.fcmp_ordered("==", self.keep, _NUMBER(0)), old.type(None), old)
        new = code.fadd(code.fmul(total, self._lanes(self.times, width)), old)
        code.store(new, self._address(self.out, i, j, width), align=8)


def _by_blocks(block: Callable[..., None], widths: Sequence[int], heights: Sequence[int]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        whole = _Product(builder, values)

        def strip(j: Any, width: int) -> None:
            whole.in_blocks(whole.rows, heights, partial(block, whole, j, width))

        whole.in_blocks(whole.columns, widths, strip)

    def typed(context: Any, out: Any, a: Any, b: Any, sizes: Any, times: Any, keep: Any) -> Any:
        return types.void(*[types.UniTuple(types.int64, 3)] * 4, times, keep), emit

    return intrinsic(typed)


# Each fills eight registers with sums. Those of AVX-512 are twice as wide.
_WIDEST = [4 * _WIDTH] if "+avx512f" in _FEATURES else []
along_rows = _by_blocks(_Product.along_rows, (*_WIDEST, 2 * _WIDTH, _WIDTH, 2, 1), (4, 1))
along_depth = _by_blocks(_Product.along_depth, (_WIDTH, 1), (2, 1))
