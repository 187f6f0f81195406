"""Vectors of real or complex numbers for compiled loops, one cache line long.

Numba's own vectorizer leaves complex arithmetic mostly scalar. These are LLVM vectors, which it
maps onto whatever the processor has. They exist only inside `compiled` functions, and work on the
rows of C-contiguous matrices. Past the end of a row they read zeros and write nothing.

Vectors add and subtract, and `*` takes a real or a complex number on its right.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

BYTES = 64
_intrinsic: Callable[[Any], Any] = intrinsic  # callers give no first argument, the typing context
_INDEX = ir.IntType(32)
Lowering = tuple[Any, Callable[..., Any]] | None  # a signature, and what writes its instructions


class Lanes(types.Type):
    """Numba's type of a vector of `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        self.part = getattr(dtype, "underlying_float", dtype)
        super().__init__(f"Lanes({dtype})")

    @property
    def vector(self) -> Any:
        """LLVM's type: the real and imaginary parts take turns."""
        part = ir.FloatType() if self.part.bitwidth == 32 else ir.DoubleType()
        return ir.VectorType(part, 8 * BYTES // self.part.bitwidth)


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _lanes_of(matrix: Any) -> Lanes:
    inexact = isinstance(matrix.dtype, types.Float | types.Complex)
    if not (matrix.ndim == 2 and matrix.layout == "C" and inexact):
        raise TypeError(f"lanes need a C-contiguous real or complex matrix, not {matrix}")
    return Lanes(matrix.dtype)


def _pick(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(
        vector, vector, ir.Constant(ir.VectorType(_INDEX, len(places)), places)
    )


def _repeat(builder: Any, value: Any, count: int) -> Any:
    single = ir.Constant(ir.VectorType(value.type, 1), ir.Undefined)
    return _pick(builder, builder.insert_element(single, value, _INDEX(0)), [0] * count)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _multiply_add(builder: Any, first: Any, second: Any, addend: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.{_suffix(first.type)}", first.type, first, second, addend)


def _turn(builder: Any, vector: Any) -> Any:
    count = vector.type.count
    swapped = _pick(builder, vector, [place ^ 1 for place in range(count)])
    return builder.fmul(swapped, ir.Constant(vector.type, [-1.0, 1.0] * (count // 2)))


def _scaled(
    context: Any, builder: Any, kinds: Any, vector: Any, number: Any, addend: Any = None
) -> Any:
    """`addend + vector * number`, where `kinds` are the types of the vector and the number."""
    terms = [(vector, context.cast(builder, number, kinds[1], kinds[0].dtype))]
    if isinstance(kinds[0].dtype, types.Complex):
        real, imag = (builder.extract_value(terms[0][1], part) for part in (0, 1))
        terms = [(vector, real)]
        if isinstance(kinds[1], types.Complex):
            terms.append((_turn(builder, vector), imag))
    for term, factor in terms:
        factor = _repeat(builder, factor, vector.type.count)
        addend = (
            builder.fmul(term, factor)
            if addend is None
            else _multiply_add(builder, term, factor, addend)
        )
    return addend


def _place(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any, Any]:
    """For (matrix, row, column): the address, whether a whole vector fits, and which parts do."""
    lanes, matrix = _lanes_of(kinds[0]), context.make_array(kinds[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[i], kinds[i], types.intp) for i in (1, 2))
    width = builder.extract_value(matrix.shape, 1)
    address = builder.gep(matrix.data, [builder.add(builder.mul(row, width), column)])
    left, parts = builder.sub(width, column), lanes.vector.count
    numbers = ir.Constant(
        ir.VectorType(_INDEX, parts), [i * lanes.count // parts for i in range(parts)]
    )
    return (
        builder.bitcast(address, lanes.vector.as_pointer()),
        builder.icmp_signed(">=", left, left.type(lanes.count)),
        builder.icmp_signed("<", numbers, _repeat(builder, builder.trunc(left, _INDEX), parts)),
    )


@_intrinsic
def lane_count(_: Any, matrix: Any) -> Lowering:
    """How many of a matrix's numbers one vector holds."""
    count = _lanes_of(matrix).count
    return types.intp(matrix), lambda context, *_: context.get_constant(types.intp, count)


@_intrinsic
def zero(_: Any, matrix: Any) -> Lowering:
    """A vector of zeros in a matrix's precision."""
    lanes = _lanes_of(matrix)
    return lanes(matrix), lambda *_: ir.Constant(lanes.vector, None)


@_intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Lowering:
    """The numbers of a row from `column` on."""
    vector = _lanes_of(matrix).vector

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, whole, inside = _place(context, builder, signature.args, values)
        result, name = cgutils.alloca_once(builder, vector), f"llvm.masked.load.{_suffix(vector)}"
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(builder.load(address, align=4), result)
            with masked:
                arguments = address, _INDEX(4), inside, ir.Constant(vector, None)
                builder.store(_call(builder, name, vector, *arguments), result)
        return builder.load(result)

    return _lanes_of(matrix)(matrix, row, column), write


@_intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Lowering:
    """Write a vector into a row from `column` on."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, whole, inside = _place(context, builder, signature.args, values)
        name = f"llvm.masked.store.{_suffix(vector.vector)}"
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(values[3], address, align=4)
            with masked:
                _call(builder, name, ir.VoidType(), values[3], address, _INDEX(4), inside)
        return context.get_dummy_value()

    fits = matrix.mutable and vector == _lanes_of(matrix)
    return (types.none(matrix, row, column, vector), write) if fits else None


@_intrinsic
def times_i(_: Any, vector: Any) -> Lowering:
    """Each complex number times the imaginary unit."""
    return vector(vector), lambda _, builder, __, values: _turn(builder, values[0])


@_intrinsic
def conjugated(_: Any, vector: Any) -> Lowering:
    """The conjugate of each complex number."""
    signs = ir.Constant(vector.vector, [1.0, -1.0] * vector.count)
    return vector(vector), lambda _, builder, __, values: builder.fmul(values[0], signs)


@_intrinsic
def reverse(_: Any, vector: Any) -> Lowering:
    """The complex numbers in the opposite order."""
    order = [place ^ 1 for place in reversed(range(2 * vector.count))]
    return vector(vector), lambda _, builder, __, values: _pick(builder, values[0], order)


@_intrinsic
def add_scaled(_: Any, addend: Any, vector: Any, number: Any) -> Lowering:
    """`addend + vector * number` in fewer instructions."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _scaled(context, builder, signature.args[1:], values[1], values[2], values[0])

    return (vector(addend, vector, number), write) if addend == vector else None


@_intrinsic
def add_parts(_: Any, addend: Any, first: Any, second: Any) -> Lowering:
    """Add the products of the real parts to the real parts, and likewise the imaginary ones."""

    def write(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _multiply_add(builder, values[1], values[2], values[0])

    return (addend(addend, first, second), write) if addend == first == second else None


@_intrinsic
def sum_parts(_: Any, vector: Any) -> Lowering:
    """The sum of all real and imaginary parts; after `add_parts`, a real inner product."""

    def write(_: Any, builder: Any, __: Any, values: Any) -> Any:
        rest = values[0]
        while (count := rest.type.count) > 1:
            halves = range(count // 2), range(count // 2, count)
            rest = builder.fadd(*(_pick(builder, rest, list(half)) for half in halves))
        return builder.extract_element(rest, _INDEX(0))

    return vector.part(vector), write


@type_callable(operator.add)
@type_callable(operator.sub)
def _sum_type(_: Any) -> Callable[..., Any]:
    return lambda first, second: first if isinstance(first, Lanes) and first == second else None


@type_callable(operator.mul)
def _product_type(_: Any) -> Callable[..., Any]:
    return lambda vector, number: vector if isinstance(vector, Lanes) else None


@lower_builtin(operator.add, Lanes, Lanes)
def _add(_: Any, builder: Any, __: Any, values: Any) -> Any:
    return builder.fadd(*values)


@lower_builtin(operator.sub, Lanes, Lanes)
def _subtract(_: Any, builder: Any, __: Any, values: Any) -> Any:
    return builder.fsub(*values)


@lower_builtin(operator.mul, Lanes, types.Number)
def _multiply(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _scaled(context, builder, signature.args, *values)
