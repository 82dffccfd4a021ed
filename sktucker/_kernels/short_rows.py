"""Arithmetic on rows of a few vectors, where a compiler's loop would spend longer setting up.

Rows are read and written in whole vectors, so `width` is rounded up.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktucker._kernels.jit import intrinsic
from sktucker._kernels.registers import prefetch_row, until
from sktucker._kernels.simd import I32, I64, Vectors, emit


@contextmanager
def _each_vector(vectors: Vectors, width: Any, *rows: Any) -> Iterator[list[Any]]:
    """Write a loop whose body gets a pointer to the current vector of each row."""
    builder = vectors.builder
    counter = cgutils.alloca_once_value(builder, I64(0))
    with until(builder, counter, width) as column:
        yield [builder.gep(row, [column]) for row in rows]
        builder.store(builder.add(column, I64(vectors.lanes)), counter)


def _sum_lanes(vectors: Vectors, vector: Any) -> Any:
    terms = [vectors.builder.extract_element(vector, I32(lane)) for lane in range(vectors.lanes)]
    while len(terms) > 1:
        terms = [*map(vectors.builder.fadd, terms[::2], terms[1::2])]
    return terms[0]


@intrinsic
def scale_row(_typing: Any, out: Any, source: Any, factor: Any, width: Any) -> Any:
    """Overwrite `out` with `source` times a scalar."""
    dtype = out.dtype

    def body(builder: Any, out: Any, source: Any, factor: Any, width: Any) -> None:
        vectors = Vectors(builder, dtype)
        factor = vectors.broadcast(factor)
        with _each_vector(vectors, width, out, source) as (target, values):
            vectors.store(builder.fmul(factor, vectors.load(values, 0)), target, 0)

    return emit(types.void, (out, source, factor, width), body)


@intrinsic
def add_scaled_row(
    _typing: Any, out: Any, source: Any, factor: Any, width: Any, upcoming: Any
) -> Any:
    """Add `source` times a scalar to the float64 `out`, and prefetch the row `upcoming`."""
    source_type = source.dtype

    def body(builder: Any, out: Any, source: Any, factor: Any, width: Any, upcoming: Any) -> None:
        vectors = Vectors(builder, types.float64)
        given = ir.VectorType(Vectors(builder, source_type).scalar, vectors.lanes)
        factor = vectors.broadcast(builder.fpext(factor, vectors.scalar))
        with _each_vector(vectors, width, out, source, upcoming) as (target, values, later):
            prefetch_row(builder, later, 1)
            terms = builder.load(builder.bitcast(values, given.as_pointer()), align=4)
            terms = builder.fpext(terms, vectors.type)
            vectors.store(vectors.multiply_add(factor, terms, vectors.load(target, 0)), target, 0)

    return emit(types.void, (out, source, factor, width, upcoming), body)


@intrinsic
def subtract_product(_typing: Any, out: Any, left: Any, right: Any, width: Any) -> Any:
    """Subtract left * right from `out`, element by element."""
    dtype = out.dtype

    def body(builder: Any, out: Any, left: Any, right: Any, width: Any) -> None:
        vectors = Vectors(builder, dtype)
        with _each_vector(vectors, width, out, left, right) as rows:
            old, first, second = (vectors.load(row, 0) for row in rows)
            vectors.store(vectors.multiply_add(builder.fneg(first), second, old), rows[0], 0)

    return emit(types.void, (out, left, right, width), body)


@intrinsic
def dot_rows(_typing: Any, left: Any, right: Any, width: Any) -> Any:
    """Sum left * right. The padding counts, so it must hold zeros."""
    dtype = left.dtype

    def body(builder: Any, left: Any, right: Any, width: Any) -> Any:
        vectors = Vectors(builder, dtype)
        total = cgutils.alloca_once_value(builder, vectors.zero)
        with _each_vector(vectors, width, left, right) as rows:
            first, second = (vectors.load(row, 0) for row in rows)
            builder.store(vectors.multiply_add(first, second, builder.load(total)), total)
        return _sum_lanes(vectors, builder.load(total))

    return emit(dtype, (left, right, width), body)
