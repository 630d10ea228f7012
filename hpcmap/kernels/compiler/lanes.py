"""The instructions for `hpcmap.kernels.lanes`, and for Python's operators on Lanes."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from hpcmap.kernels.lanes import WIDTH

intrinsic: Callable[..., Any] = extending.intrinsic  # its own annotation miscounts arguments

I32, I64 = ir.IntType(32), ir.IntType(64)
DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


lanes_type = _LanesType("Lanes")
mask_type = _MaskType("LaneMask")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, DOUBLES))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    """Emit a vector of the elements `picks` of two vectors laid end to end."""
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(picks)), picks))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind in (lanes_type, mask_type):
        return value
    number = context.cast(builder, value, kind, types.float64)
    single = builder.insert_element(ir.Constant(DOUBLES, None), number, I32(0))
    return shuffle(builder, single, single, [0] * WIDTH)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, kind) for value, kind in operands))

    return lower


def _define(functions: list[Any], result: Any, emit: Callable[..., Any], *forms: Any) -> None:
    """Give Python's operators a meaning for the operand types in `forms`."""

    def typer(first: Any, second: Any = None) -> Any:
        kinds = (first,) if second is None else (first, second)
        for form in forms:
            if len(form) == len(kinds) and all(map(isinstance, kinds, form)):
                return result
        return None

    for function in functions:
        type_callable(function)(lambda context: typer)
        for form in forms:
            lower_builtin(function, *form)(_lowering(emit))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(DOUBLES, [DOUBLES] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, operands)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_MIXED = [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]
_define([operator.add, operator.iadd], lanes_type, ir.IRBuilder.fadd, *_MIXED)
_define([operator.sub, operator.isub], lanes_type, ir.IRBuilder.fsub, *_MIXED)
_define([operator.mul, operator.imul], lanes_type, ir.IRBuilder.fmul, *_MIXED)
_define([operator.truediv, operator.itruediv], lanes_type, ir.IRBuilder.fdiv, *_MIXED)
_define([operator.neg], lanes_type, ir.IRBuilder.fneg, (_LanesType,))
_define([abs], lanes_type, _llvm("fabs"), (_LanesType,))
_define([operator.lt], mask_type, _comparison("<"), *_MIXED)
_define([operator.le], mask_type, _comparison("<="), *_MIXED)
_define([operator.gt], mask_type, _comparison(">"), *_MIXED)
_define([operator.ge], mask_type, _comparison(">="), *_MIXED)
_define([operator.eq], mask_type, _comparison("=="), *_MIXED)
_define([operator.and_, operator.iand], mask_type, ir.IRBuilder.and_, (_MaskType, _MaskType))
_define([operator.or_, operator.ior], mask_type, ir.IRBuilder.or_, (_MaskType, _MaskType))
_define([operator.invert], mask_type, ir.IRBuilder.not_, (_MaskType,))


spread = intrinsic(lambda _, number: (lanes_type(number), _lowering(lambda builder, value: value)))
sqrt = intrinsic(lambda _, value: (lanes_type(value), _lowering(_llvm("sqrt"))))
floor = intrinsic(lambda _, value: (lanes_type(value), _lowering(_llvm("floor"))))
fma = intrinsic(lambda _, a, b, addend: (lanes_type(a, b, addend), _lowering(_llvm("fmuladd"))))
where = intrinsic(lambda _, mask, a, b: (lanes_type(mask, a, b), _lowering(ir.IRBuilder.select)))


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(builder: Any, bits: Any) -> Any:
        word = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(bits, word), word(0))

    return types.boolean(mask), _lowering(emit)


@intrinsic
def interleave(_: Any, even: Any, odd: Any) -> Any:
    integers = ir.VectorType(I32, WIDTH)

    def space_out(builder: Any, value: Any) -> Any:
        bits = builder.fptosi(value, integers)
        for shift, keep in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
            moved = builder.shl(bits, integers([shift] * WIDTH))
            bits = builder.and_(builder.or_(bits, moved), integers([keep] * WIDTH))
        return bits

    def emit(builder: Any, low: Any, high: Any) -> Any:
        high_bits = builder.shl(space_out(builder, high), integers([1] * WIDTH))
        return builder.sitofp(builder.or_(space_out(builder, low), high_bits), DOUBLES)

    return lanes_type(even, odd), _lowering(emit)
