"""Arguments on their way into a kernel, and each primitive against its definition in NumPy."""

from typing import NamedTuple

import numpy as np
import pytest

from hpcmap.kernels.jit import kernel, loader_works
from hpcmap.kernels.lanes import WIDTH, any_lane, floor, fma, interleave, spread, sqrt, where
from hpcmap.kernels.memory import (
    BLOCK,
    add_to_rows,
    blend,
    gather,
    get,
    load,
    prefetch,
    put,
    read_rows,
    scatter,
    store,
    take,
)


class Inner(NamedTuple):
    table: np.ndarray
    scale: float


class Outer(NamedTuple):
    inner: Inner
    negate: bool
    corner: tuple


@kernel
def _scale(outer, out):
    table = outer.inner.table
    for i in range(table.shape[0]):
        for j in range(table.shape[1]):
            out[i, j] = table[i, j] * (-outer.inner.scale if outer.negate else outer.inner.scale)
    return outer.corner[0] - outer.corner[1]


@pytest.mark.parametrize(
    "table",
    [
        np.arange(12.0).reshape(3, 4),
        np.arange(12, dtype=np.int16).reshape(3, 4),
        np.arange(48, dtype=np.float32).reshape(6, 8)[::-2, 1::2],
        np.arange(12.0).reshape(4, 3).T,
        np.broadcast_to(np.arange(4.0), (3, 4)),
    ],
)
def test_nested_tuples_of_any_array_and_number_arrive_whole(table):
    out = np.empty((3, 4))
    assert _scale(Outer(Inner(table, 0.5), False, (2**40, -1)), out) == 2**40 + 1
    np.testing.assert_array_equal(out, table / 2)
    assert _scale(Outer(Inner(table, np.float32(2)), np.True_, (np.int32(1), 3)), out) == -2
    np.testing.assert_array_equal(out, table * -2)


@kernel
def _refuse_negative(number):
    if number < 0:
        raise ValueError("below zero")
    return number


@kernel
def _halve(number):
    return number / 2


def test_what_a_kernel_cannot_do_is_an_error():
    assert _refuse_negative(3) == 3
    with pytest.raises(ValueError, match="below zero"):
        _refuse_negative(-3)
    with pytest.raises(TypeError, match="cannot take a list"):
        _refuse_negative([3])
    if loader_works():
        with pytest.raises(TypeError, match="must return an integer"):
            _halve(3)


@kernel
def _copy(source, target):
    store(target, 0, load(source, 0))


@pytest.mark.parametrize("dtype", [np.uint32, np.int32, np.uint8, np.int16])
def test_integers_become_lanes_and_return_exactly(dtype):
    limits = np.iinfo(dtype)
    whole = np.linspace(limits.min, limits.max, WIDTH).astype(dtype)
    floats, back = np.empty(WIDTH), np.empty_like(whole)
    _copy(whole, floats)
    _copy(floats, back)
    assert floats.tolist() == whole.tolist() == back.tolist()


@kernel
def _use_every_primitive(values, singles, starts, places, table, out):
    x, y = load(values, 3), load(singles, 1)
    prefetch(values, -5)
    put(out, 0, where((x > y) & ~(x > 90.0), sqrt(x), spread(-1.0)))
    put(out, 1, fma(floor(x / 7), y, 2.0))
    put(out, 2, interleave(x * 300, y))
    put(out, 3, take(values, get(values, 1)))
    put(out, 6, gather(values, places, 1))
    scatter(table, places, 0, x)
    blend(singles, out, singles, (2, 5, 4 * WIDTH, 2, 7))
    read_rows(table, starts, 1, BLOCK, out)
    add_to_rows(table, starts, 2, 0, out)
    return int(any_lane(x == values[9])) + 2 * int(any_lane(x < 0.0))


def test_primitives_do_what_their_definitions_say():
    outcomes = []
    for function in (_use_every_primitive, _use_every_primitive.function):
        rng = np.random.default_rng(3)
        values, singles = rng.integers(100, size=(2, 100)).astype(float)
        table, out = rng.normal(size=(5, 2 * BLOCK)), np.zeros((2 * BLOCK, WIDTH))
        starts = rng.integers(5, size=2 * WIDTH) * 2 * BLOCK
        places = rng.integers(9, size=2 * WIDTH, dtype=np.int32)
        assert function(values, singles.astype(np.float32), starts, places, table, out) == 1
        outcomes.append(np.concatenate([table, out], axis=None))
    np.testing.assert_array_equal(*outcomes)
