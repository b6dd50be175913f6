"""The fast forms of `intrinsics`, written as LLVM instructions, and Numba's undocumented options.

Any release of Numba or llvmlite may change what this file uses. So only `intrinsics` imports it,
and does without it unless `check` passes. Each function takes the Numba types of a call, and
returns the call's signature and a function that writes its instructions.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from eh_aoi_env.engine.caching import cache_on_disk

OPTIONS = {
    "compiled": {"no_cfunc_wrapper": True},  # No C code calls ours, and the wrapper takes time.
    "bare": {"_nrt": False},  # With no references to count, passing an array costs nothing.
    "inlined": {"_nrt": False, "forceinline": True},
}
_CACHE_LINE = 64  # Bytes.
_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_intrinsic: _Decorator = intrinsic(prefer_literal=True)
_inlined: _Decorator = register_jitable(**OPTIONS["inlined"])


@_intrinsic
def on_stack(_: Any, length: Any, dtype: Any) -> Any:
    """An array over memory in the caller's stack frame."""
    array_type = numba.types.Array(dtype.instance_type, 1, "C")

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        element = context.get_data_type(array_type.dtype)
        count = context.get_constant(numba.intp, length.literal_value)
        size = context.get_constant(numba.intp, context.get_abi_sizeof(element))
        memory = cgutils.alloca_once(builder, element, size=length.literal_value)
        memory.align = _CACHE_LINE
        array = context.make_array(array_type)(context, builder)
        layout = {"shape": [count], "strides": [size], "itemsize": size}
        context.populate_array(array, data=memory, meminfo=None, **layout)
        return array._getvalue()

    return array_type(length, dtype), generate


def _distinct(module: Any) -> Any:
    """New metadata that LLVM tells from any other. llvmlite would merge it with its equals."""

    class Distinct(ir.MDValue):  # type: ignore[misc]
        __hash__, __eq__ = object.__hash__, object.__eq__

        def descr(self, buf: list[str]) -> None:
            buf.append("distinct ")
            super().descr(buf)

    return Distinct(module, [], name=str(len(module.metadata)))


@_intrinsic
def each_lane(typing: Any, play: Any, lanes: Any, at_once: Any, arguments: Any) -> Any:
    """A loop whose metadata tells LLVM that its rounds are independent, and the vector width."""
    called = typing.resolve_function_type(play, (numba.uintp, *arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        module, blocks = builder.module, builder.function.blocks
        count = context.cast(builder, values[1], signature.args[1], numba.uintp)
        given, first_block = cgutils.unpack_tuple(builder, values[3]), len(blocks)
        with cgutils.for_range(builder, count) as loop:
            context.get_function(play, called)(builder, [loop.index, *given])
            latch = builder.block
        accesses, loop_id = _distinct(module), _distinct(module)
        hints = (
            ["llvm.loop.parallel_accesses", accesses],
            ["llvm.loop.vectorize.width", ir.IntType(32)(at_once.literal_value)],
            ["llvm.loop.interleave.count", ir.IntType(32)(1)],
            ["llvm.loop.unroll.disable"],
        )
        loop_id.operands = (loop_id, *map(module.add_metadata, hints))
        latch.terminator.set_metadata("llvm.loop", loop_id)
        for block in blocks[first_block:]:
            for instruction in block.instructions:
                if instruction.opname in ("call", "load", "store"):
                    instruction.set_metadata("llvm.access.group", accesses)

    return numba.void(play, lanes, at_once, arguments), generate


@_intrinsic
def bits_of(_: Any, flags: Any) -> Any:
    """One comparison of a vector of 64 integers with 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(context.get_data_type(flags.dtype), 64)
        data = context.make_array(flags)(context, builder, values[0]).data
        loaded = builder.load(builder.bitcast(data, vector.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_signed("!=", loaded, vector(None)), ir.IntType(64))

    return numba.uint64(flags), generate


@_intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The instruction that counts trailing zeros."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return numba.uint64(numba.uint64), generate


@_intrinsic
def prefetch(_: Any, array: Any, part: Any, parts: Any) -> Any:
    """A prefetch instruction for each cache line of the part."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        start, number = builder.bitcast(data, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [start.type, number, number, number])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        lines = np.array_split(range(0, array.dtype.size, _CACHE_LINE), parts.literal_value)
        for offset in lines[part.literal_value].tolist():
            builder.call(fetch, [builder.gep(start, [number(offset)]), *map(number, (0, 3, 1))])

    return numba.void(array, part, parts), generate


@_inlined
def _flag_if_above(lane: int, flags: Any, limit: int) -> None:
    flags[lane] = lane > limit


def _use_them_all(records: Any, limit: int) -> Any:
    flags = on_stack(64, np.int8)
    prefetch(records, 0, 1)
    each_lane(_flag_if_above, 64, 16, (flags, limit))
    return lowest_bit(bits_of(flags))


def check() -> None:
    """Compile and run a function that uses all of this file. Raises unless its answer is right."""
    trial = numba.njit(**OPTIONS["compiled"], **OPTIONS["bare"])(_use_them_all)
    cache_on_disk(trial, OPTIONS)
    if trial(np.zeros(1, [("field", np.int64)]), 40) != 41:
        raise ArithmeticError("the trial of the intrinsics gave a wrong answer")
