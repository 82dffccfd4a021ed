"""The innermost loops are written here as vector instructions.

The two whose running sums stay in registers are written out once for every small shape, and pick
their shape at run time, so a new rank never needs compiling. The others work on rows of a few
vectors, where a compiler's loop would spend longer setting up. Rows are read and written in whole
vectors, so a `width` is rounded up.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktucker._kernels.jit import intrinsic
from sktucker._kernels.simd import BYTES, I32, I64, Vectors, call_llvm, emit
from sktucker._kernels.target import CACHE_LINE, VECTOR_BYTES

# Rows of a tile, by its width in vectors: 12 sums and their operands fill 16 registers.
TILE_HEIGHT = (0, 6, 6, 4)
TILE_WIDTH = len(TILE_HEIGHT) - 1
STRIP_WIDTH = 6
# Loops that gather read this many indices past their last, to prefetch factor rows.
LOOKAHEAD = 32
INDEX_BITS = 0x7FFFFFFF


def cases(builder: Any, selector: Any, values: Sequence[int]) -> Iterator[int]:
    """Write a switch; the loop body writes the code for each value."""
    end = builder.append_basic_block()
    switch = builder.switch(selector, end)
    for value in values:
        block = builder.append_basic_block()
        switch.add_case(I64(value), block)
        builder.position_at_end(block)
        yield value
        builder.branch(end)
    builder.position_at_end(end)


@contextmanager
def until(builder: Any, counter: Any, stop: Any) -> Iterator[Any]:
    """Write a loop that runs at least once, until its body brings `counter` to `stop`."""
    body, end = builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    yield builder.load(counter)
    more = builder.icmp_signed("<", builder.load(counter), stop)
    branch = builder.cbranch(more, body, end)
    # Most of these loops are short, and unrolling only adds branches to mispredict.
    module = builder.module
    no_unroll = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, no_unroll)
    branch.set_metadata("llvm.loop", loop)
    builder.position_at_end(end)


def indexed(
    builder: Any, start: Any, stride: Any, index: Any, k: Any, ahead: int = 0, mask: int = -1
) -> Any:
    """Return the pointer start + (index[k + ahead] & mask) * stride."""
    entry = builder.load(builder.gep(index, [builder.add(k, I64(ahead))]))
    number = builder.zext(builder.and_(entry, I32(mask)), I64)
    return builder.gep(start, [builder.mul(number, stride)])


def prefetch_row(builder: Any, start: Any, n_lines: int) -> None:
    """Ask for cache lines. This never faults, whatever the address.

    They go to an outer cache, which can wait for many more at once. On an AMD Zen 4, that halves
    the time of a pass whose factors lie in main memory.
    """
    read, outer_cache, data = I32(0), I32(1), I32(1)
    for line in range(n_lines):
        target = builder.gep(builder.bitcast(start, BYTES), [I64(line * CACHE_LINE)])
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), target, read, outer_cache, data)


def _most_lines(n_vectors: int) -> int:
    """Count the cache lines that a row can touch, if it begins at a whole vector."""
    return -(-(n_vectors - 1) * VECTOR_BYTES // CACHE_LINE) + 1


@intrinsic
def prefetch(_typing: Any, start: Any) -> Any:
    """Ask for one row of a tile."""
    n_lines = -(-TILE_WIDTH * VECTOR_BYTES // CACHE_LINE)
    return emit(types.void, (start,), lambda builder, row: prefetch_row(builder, row, n_lines))


@intrinsic
def multiply_tile(
    _typing: Any, out: Any, left: Any, right: Any, sizes: Any, add: Any, index: Any, is_first: Any
) -> Any:
    """Do one tile of `matmul.multiply`, whose `sizes` count columns in vectors here.

    All tiles of a product gather the same rows, so only the first prefetches.
    """
    dtype, gathers = out[0].dtype, index != types.none

    def body(builder: Any, *operands: Any) -> None:
        (out, out_stride), (left, left_stride, step), (right, right_stride), sizes = (
            cgutils.unpack_tuple(builder, operand) for operand in operands[:4]
        )
        (height, width, depth), (add, index, is_first) = sizes, operands[4:]
        vectors = Vectors(builder, dtype)

        def row(start: Any, number: Any, stride: Any) -> Any:
            return builder.gep(start, [builder.mul(number, stride)])

        def left_column(k: Any) -> Any:
            if not gathers:
                return row(left, k, step)
            # Spread over the arithmetic like this, prefetches cost almost nothing.
            with builder.if_then(is_first):
                prefetch_row(builder, indexed(builder, left, step, index, k, LOOKAHEAD), 2)
            return indexed(builder, left, step, index, k)

        for n_vectors in cases(builder, width, range(1, TILE_WIDTH + 1)):
            for n_rows in cases(builder, height, range(1, TILE_HEIGHT[n_vectors] + 1)):
                sums = {
                    (i, j): cgutils.alloca_once_value(builder, vectors.zero)
                    for i in range(n_rows)
                    for j in range(n_vectors)
                }
                counter = cgutils.alloca_once_value(builder, I64(0))
                with until(builder, counter, depth) as k:
                    column, source = left_column(k), row(right, k, right_stride)
                    strip = [vectors.load(source, j) for j in range(n_vectors)]
                    for i in range(n_rows):
                        scale = vectors.broadcast(builder.load(row(column, I64(i), left_stride)))
                        for j, vector in enumerate(strip):
                            total = vectors.multiply_add(scale, vector, builder.load(sums[i, j]))
                            builder.store(total, sums[i, j])
                    builder.store(builder.add(k, I64(1)), counter)
                with builder.if_then(add):
                    for (i, j), slot in sums.items():
                        old = vectors.load(row(out, I64(i), out_stride), j)
                        builder.store(builder.fadd(builder.load(slot), old), slot)
                for (i, j), slot in sums.items():
                    vectors.store(builder.load(slot), row(out, I64(i), out_stride), j)

    return emit(types.void, (out, left, right, sizes, add, index, is_first), body)


@intrinsic
def sum_fibre_strip(
    _typing: Any,
    width: Any,
    n_fibres: Any,
    values: Any,
    index: Any,
    factor: Any,
    stride: Any,
    out: Any,
) -> Any:
    """Sum value x factor row over each of `n_fibres` fibres, `width` vectors wide.

    A fibre ends at an index whose sign bit is set. Fibre lengths are too irregular
    to branch on, so every running sum is stored and only the last one survives.
    Returns the number of non-zeros used.
    """
    dtype = out.dtype

    def body(builder: Any, width: Any, n_fibres: Any, *operands: Any) -> Any:
        values, index, factor, stride, out = operands
        vectors = Vectors(builder, dtype)
        position = cgutils.alloca_once_value(builder, I64(0))
        counter = cgutils.alloca_once_value(builder, I64(0))
        keep_flags = cgutils.global_constant(
            builder,
            builder.module.get_unique_name("keep_unless_last"),
            ir.Constant(ir.ArrayType(vectors.scalar, 2), [1.0, 0.0]),
        )

        for n_vectors in cases(builder, width, range(1, STRIP_WIDTH + 1)):
            sums = [cgutils.alloca_once_value(builder, vectors.zero) for _ in range(n_vectors)]
            ended = cgutils.alloca_once_value(builder, I64(1))
            with until(builder, counter, builder.mul(n_fibres, stride)) as offset:
                here = builder.load(position)
                upcoming = indexed(builder, factor, stride, index, here, LOOKAHEAD, INDEX_BITS)
                prefetch_row(builder, upcoming, _most_lines(n_vectors))
                source = indexed(builder, factor, stride, index, here, 0, INDEX_BITS)
                entry = builder.load(builder.gep(index, [here]))
                value = vectors.broadcast(builder.load(builder.gep(values, [here])))
                flag = builder.gep(keep_flags, [I64(0), builder.load(ended)])
                keep = vectors.broadcast(builder.load(flag))
                target = builder.gep(out, [offset])
                for j, slot in enumerate(sums):
                    term = builder.fmul(value, vectors.load(source, j))
                    total = vectors.multiply_add(keep, builder.load(slot), term)
                    builder.store(total, slot)
                    vectors.store(total, target, j)
                is_last = builder.zext(builder.lshr(entry, I32(31)), I64)
                builder.store(is_last, ended)
                step = builder.and_(stride, builder.neg(is_last))
                builder.store(builder.add(offset, step), counter)
                builder.store(builder.add(here, I64(1)), position)
        return builder.load(position)

    return emit(types.int64, (width, n_fibres, values, index, factor, stride, out), body)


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
