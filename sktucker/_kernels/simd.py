"""Give kernels raw pointers and vector instructions, which numba does not offer by itself.

Pointers spare the inner loops reference counts and negative-index checks. The
`@intrinsic` functions are called from kernels; `Vectors` is for writing others.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sktucker._kernels.jit import intrinsic
from sktucker._kernels.target import IS_X86_64, VECTOR_BYTES

Pointer = Any
I32, I64, BYTES = ir.IntType(32), ir.IntType(64), ir.IntType(8).as_pointer()
_FLUSH_DENORMALS = 0x8040  # The flush-to-zero and denormals-are-zero bits of MXCSR.


def emit(result: Any, arguments: tuple[Any, ...], body: Callable[..., Any]) -> Any:
    """Return what an intrinsic must, given `body(builder, *values)` that writes its IR."""
    widened = [
        types.int64 if isinstance(kind, types.Integer) else types.unliteral(kind)
        for kind in arguments
    ]
    return result(*widened), lambda _context, builder, _, values: body(builder, *values)


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, values)


class Vectors:
    """An instance writes vector instructions on floats of one type."""

    def __init__(self, builder: Any, dtype: Any) -> None:
        self.builder = builder
        self.itemsize = dtype.bitwidth // 8
        self.lanes = VECTOR_BYTES // self.itemsize
        self.scalar = ir.DoubleType() if self.itemsize == 8 else ir.FloatType()
        self.type = ir.VectorType(self.scalar, self.lanes)
        self.zero = ir.Constant(self.type, None)

    def _nth(self, start: Any, n: int) -> Any:
        element = self.builder.gep(start, [I64(n * self.lanes)])
        return self.builder.bitcast(element, self.type.as_pointer())

    def load(self, start: Any, n: int) -> Any:
        return self.builder.load(self._nth(start, n), align=self.itemsize)

    def store(self, vector: Any, start: Any, n: int) -> None:
        self.builder.store(vector, self._nth(start, n), align=self.itemsize)

    def broadcast(self, scalar: Any) -> Any:
        first = self.builder.insert_element(self.zero, scalar, I32(0))
        lane_zero = ir.Constant(ir.VectorType(I32, self.lanes), None)
        return self.builder.shuffle_vector(first, first, lane_zero)

    def multiply_add(self, left: Any, right: Any, addend: Any) -> Any:
        name = f"llvm.fmuladd.v{self.lanes}f{8 * self.itemsize}"
        return call_llvm(self.builder, name, self.type, left, right, addend)


@intrinsic
def pointer(_typing: Any, address: Any, like: Any) -> Any:
    """Turn `address` into a pointer to the element type of an array, pointer or dtype."""
    result = types.CPointer(like.dtype)

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(result))

    return result(types.int64, like), codegen


@intrinsic
def keep_until_here(_typing: Any, array: Any) -> Any:
    """Keep a kernel's own array. numba frees it after its last use, whatever points to it."""
    return types.void(array), lambda context, *_: context.get_dummy_value()


@intrinsic
def advance(_typing: Any, start: Any, count: Any) -> Any:
    """Return the pointer `count` elements after `start`."""
    return emit(start, (start, count), lambda builder, p, n: builder.gep(p, [n]))


@intrinsic
def lanes(_typing: Any, like: Any) -> Any:
    """Count how many elements of an array or pointer fill one vector."""
    count = VECTOR_BYTES * 8 // like.dtype.bitwidth
    return emit(types.int64, (like,), lambda _builder, _like: I64(count))


@intrinsic
def claim(_typing: Any, counter: Any) -> Any:
    """Take the next task from the counter of `Team.share`. Return its number, or -1 at the end."""

    def codegen(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        following = context.make_array(counter)(context, builder, values[0]).data
        task = builder.atomic_rmw("add", following, I64(1), "seq_cst")
        is_left = builder.icmp_signed("<", task, builder.load(builder.gep(following, [I64(1)])))
        return builder.select(is_left, task, I64(-1))

    return types.int64(counter), codegen


def _swap_float_mode(builder: Any, change: Callable[[Any], Any]) -> Any:
    if not IS_X86_64:  # Other CPUs take denormals at full speed.
        return I64(0)
    slot = cgutils.alloca_once(builder, I32)
    untyped = builder.bitcast(slot, BYTES)
    call_llvm(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), untyped)
    old = builder.zext(builder.load(slot), I64)
    builder.store(builder.trunc(change(old), I32), slot)
    call_llvm(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), untyped)
    return old


@intrinsic
def flush_denormals(_typing: Any) -> Any:
    """Make this thread treat denormals as zero; return the mode to restore."""

    def body(builder: Any) -> Any:
        flags = I64(_FLUSH_DENORMALS)
        return _swap_float_mode(builder, lambda old: builder.or_(old, flags))

    return emit(types.int64, (), body)


@intrinsic
def restore_float_mode(_typing: Any, mode: Any) -> Any:
    def body(builder: Any, saved: Any) -> Any:
        return _swap_float_mode(builder, lambda _old: saved)

    return emit(types.int64, (mode,), body)
