"""What the kernels need of LLVM, and Numba does not offer. Each has a plain Python equal."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic


def _lowered_by(definition: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Replace a function by an intrinsic, unless Numba is switched off."""
    compiled = intrinsic(prefer_literal=True)(definition)
    return lambda function: function if numba.config.DISABLE_JIT else compiled


def _on_stack(_: Any, length: Any, dtype: Any) -> Any:
    array_type = numba.types.Array(dtype.instance_type, 1, "C")

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        element = context.get_data_type(array_type.dtype)
        count = context.get_constant(numba.intp, length.literal_value)
        size = context.get_constant(numba.intp, context.get_abi_sizeof(element))
        memory = cgutils.alloca_once(builder, element, size=length.literal_value)
        memory.align = 64
        array = context.make_array(array_type)(context, builder)
        layout = {"shape": [count], "strides": [size], "itemsize": size}
        context.populate_array(array, data=memory, meminfo=None, **layout)
        return array._getvalue()

    return array_type(length, dtype), generate


@_lowered_by(_on_stack)
def on_stack(length: int, dtype: type) -> Any:
    """`np.empty` at no cost, for a constant length. The array must not outlive the call."""
    return np.empty(length, dtype)


class _Distinct(ir.MDValue):  # type: ignore[misc]
    """Metadata that LLVM tells from any other, whatever it holds."""

    __hash__, __eq__ = object.__hash__, object.__eq__

    def __init__(self, module: Any) -> None:
        super().__init__(module, [], name=str(len(module.metadata)))

    def descr(self, buf: list[str]) -> None:
        buf.append("distinct ")
        super().descr(buf)


def _each_lane(typing: Any, play: Any, lanes: Any, at_once: Any, arguments: Any) -> Any:
    called = typing.resolve_function_type(play, (numba.uintp, *arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        module, blocks = builder.module, builder.function.blocks
        count = context.cast(builder, values[1], signature.args[1], numba.uintp)
        given, first_block = cgutils.unpack_tuple(builder, values[3]), len(blocks)
        with cgutils.for_range(builder, count) as loop:
            context.get_function(play, called)(builder, [loop.index, *given])
            latch = builder.block
        accesses, loop_id = _Distinct(module), _Distinct(module)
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


@_lowered_by(_each_lane)
def each_lane(play: Callable[..., None], lanes: int, at_once: int, arguments: Any) -> None:
    """Call the `inlined` function `play(lane, *arguments)` for each lane, `at_once` at a time.

    The caller promises that no lane touches what another writes, which LLVM could not prove.
    With `at_once` 0, LLVM chooses it.
    """
    for lane in range(lanes):
        play(lane, *arguments)


def _bits_of(_: Any, flags: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(context.get_data_type(flags.dtype), 64)
        data = context.make_array(flags)(context, builder, values[0]).data
        loaded = builder.load(builder.bitcast(data, vector.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_signed("!=", loaded, vector(None)), ir.IntType(64))

    return numba.uint64(flags), generate


@_lowered_by(_bits_of)
def bits_of(flags: Any) -> Any:
    """A word whose bit i says whether value i of these 64 adjacent integers is not 0."""
    return np.packbits(flags != 0, bitorder="little").view("<u8")[0]


def _lowest_bit(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return numba.uint64(numba.uint64), generate


@_lowered_by(_lowest_bit)
def lowest_bit(bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return np.uint64((int(bits) & -int(bits)).bit_length() - 1)


def _prefetch(_: Any, array: Any, part: Any, parts: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        start, number = builder.bitcast(data, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [start.type, number, number, number])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        lines = np.array_split(range(0, array.dtype.size, 64), parts.literal_value)
        for offset in lines[part.literal_value].tolist():
            builder.call(fetch, [builder.gep(start, [number(offset)]), *map(number, (0, 3, 1))])

    return numba.void(array, part, parts), generate


@_lowered_by(_prefetch)
def prefetch(array: Any, part: int, parts: int) -> None:
    """Start to bring a part of `array`'s first record into the cache. The numbers are constants."""
