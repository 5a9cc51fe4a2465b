"""Short vectors as values inside a kernel, since LLVM does not vectorise loops this short by itself.

Each function's body is what it means in NumPy, and is what runs when compilation is switched off.
Arrays are read as they lie in memory, whatever their shape, and places are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from mespmodels.formulations.core.arrays import Indices, Vector

Function = TypeVar("Function", bound=Callable[..., Any])
Halves = NDArray[np.uint16]
WIDE, NARROW = 16, 8


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: types.Number, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


class _Emitter:
    """The arguments of one call, and the instructions that lanes need."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> None:
        self.context, self.builder, self.values = context, builder, values
        self.kinds, self.result = signature.args, signature.return_type

    def pointer(self, lanes: ir.Type) -> ir.Value:
        """To the place in the array that the first two arguments give."""
        data = self.context.make_array(self.kinds[0])(self.context, self.builder, self.values[0]).data
        return self.builder.bitcast(self.builder.gep(data, [self.values[1]]), lanes.as_pointer())

    def load(self, count: int) -> ir.Value:
        lanes = self.context.get_value_type(_Lanes(self.kinds[0].dtype, count))
        return self.builder.load(self.pointer(lanes), align=1)

    def store(self, lanes: ir.Value) -> ir.Value:
        self.builder.store(lanes, self.pointer(lanes.type), align=1)
        return self.context.get_dummy_value()

    def shuffle(self, lanes: ir.Value, places: list[int]) -> ir.Value:
        return self.builder.shuffle_vector(lanes, lanes, ir.VectorType(cgutils.int32_t, len(places))(places))

    def operand(self, k: int) -> ir.Value:
        """Argument k in the result's type; a number goes to every lane."""
        if isinstance(self.kinds[k], _Lanes):
            return self.values[k]
        number = self.context.cast(self.builder, self.values[k], self.kinds[k], self.result.dtype)
        empty = self.context.get_value_type(self.result)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, number, cgutils.int32_t(0)), [0] * self.result.count)


def _lowered(
    arity: int, result: Callable[..., types.Type], emit: Callable[[_Emitter], ir.Value]
) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        typers = {1: lambda a: result(a), 2: lambda a, b: result(a, b), 3: lambda a, b, c: result(a, b, c)}
        type_callable(function)(lambda _: typers[arity])
        lower_builtin(function, *[types.Any] * arity)(lambda *call: emit(_Emitter(*call)))
        return function

    return register


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    def result(a: types.Type, b: types.Type) -> types.Type | None:
        return a if isinstance(a, _Lanes) else b if isinstance(b, _Lanes) else None

    def emit(*call: Any) -> ir.Value:
        e = _Emitter(*call)
        return getattr(e.builder, instruction)(e.operand(0), e.operand(1), flags=("contract",))

    type_callable(operation)(lambda _: result)
    for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(operation, *pair)(emit)


for _pair in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"), (operator.truediv, "fdiv")):
    _arithmetic(*_pair)


@_lowered(2, lambda array, _: _Lanes(array.dtype, WIDE), lambda e: e.load(WIDE))
def wide(array: NDArray[Any], place: int) -> NDArray[Any]:
    return array.reshape(-1)[place : place + WIDE].copy()


@_lowered(2, lambda array, _: _Lanes(array.dtype, NARROW), lambda e: e.load(NARROW))
def narrow(array: Vector, place: int | np.intp) -> Vector:
    return array.reshape(-1)[place : place + NARROW].copy()


@_lowered(3, lambda *_: types.void, lambda e: e.store(e.values[2]))
def store(array: Vector, place: int, lanes: Vector) -> None:
    array.reshape(-1)[place : place + len(lanes)] = lanes


def _rounded_up(e: _Emitter) -> ir.Value:
    words = ir.VectorType(cgutils.int32_t, WIDE)
    raised = e.builder.add(e.builder.bitcast(e.values[2], words), words([0xFFFF] * WIDE))
    return e.store(e.builder.trunc(e.builder.lshr(raised, words([16] * WIDE)), ir.VectorType(ir.IntType(16), WIDE)))


@_lowered(3, lambda *_: types.void, _rounded_up)
def store_halved(array: Halves, place: int, lanes: Vector) -> None:
    """Store the upper half of positive single-precision numbers, rounded up."""
    array.reshape(-1)[place : place + WIDE] = (lanes.view(np.uint32) + 0xFFFF) >> 16


def _restored(e: _Emitter) -> ir.Value:
    word = e.builder.zext(e.builder.load(e.pointer(ir.IntType(16))), cgutils.int32_t)
    return e.builder.bitcast(e.builder.shl(word, cgutils.int32_t(16)), ir.FloatType())


@_lowered(2, lambda *_: types.float32, _restored)
def halved(array: Halves, place: int) -> float:
    """One number that `store_halved` wrote."""
    return float(np.uint32(int(array.reshape(-1)[place]) << 16).view(np.float32))


@_lowered(
    1,
    lambda lanes: _Lanes(types.float32, lanes.count),
    lambda e: e.builder.fptrunc(e.values[0], e.context.get_value_type(e.result)),
)
def single(lanes: Vector) -> Vector:
    return lanes.astype(np.float32)


def _first_if(relation: str, e: _Emitter) -> ir.Value:
    first, second = e.operand(0), e.operand(1)
    return e.builder.select(e.builder.fcmp_ordered(relation, first, second), first, second)


@_lowered(2, lambda first, _: first, lambda e: _first_if(">", e))
def larger(first: Vector, second: Vector | np.float32) -> Vector:
    return np.maximum(first, second)


@_lowered(2, lambda first, _: first, lambda e: _first_if("<", e))
def smaller(first: Vector, second: Vector) -> Vector:
    return np.minimum(first, second)


@_lowered(2, lambda array, _: _Lanes(array.dtype, WIDE), lambda e: e.shuffle(e.load(2 * WIDE), [*range(0, 32, 2)]))
def evens(array: Vector, place: int) -> Vector:
    return array.reshape(-1)[place : place + 2 * WIDE : 2].copy()


@_lowered(2, lambda array, _: _Lanes(array.dtype, WIDE), lambda e: e.shuffle(e.load(2 * WIDE), [*range(1, 32, 2)]))
def odds(array: Vector, place: int) -> Vector:
    return array.reshape(-1)[place + 1 : place + 2 * WIDE : 2].copy()


def _permuted(e: _Emitter) -> ir.Value:
    moved = e.values[0]
    for lane in map(cgutils.int32_t, range(WIDE)):
        source = e.builder.extract_element(e.values[1], lane)
        moved = e.builder.insert_element(moved, e.builder.extract_element(e.values[0], source), lane)
    return moved


@_lowered(2, lambda lanes, _: lanes, _permuted)
def permuted(lanes: Vector, places: Indices) -> Vector:
    return lanes[places]
