import numpy as np
import pytest

from hpcmap.kernels.jit import kernel
from hpcmap.kernels.lanes import WIDTH
from hpcmap.kernels.memory import add_to_rows, load, read_rows, store
from hpcmap.kernels.trig import atan2, sincos


@kernel
def _trig(x, y, out):
    n = len(x)
    for i in range(0, n, WIDTH):
        sine, cosine = sincos(load(x, i))
        store(out, i, sine)
        store(out, n + i, cosine)
        store(out, 2 * n + i, atan2(load(y, i), load(x, i)))


@kernel
def _add_then_read(table, starts, scratch):
    add_to_rows(table, starts, 0, 0, scratch)
    read_rows(table, starts, 0, 0, scratch)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e3])
def test_trigonometry_agrees_with_numpy(scale):
    x, y = np.random.default_rng(1).uniform(-4, 4, (2, 4096)) * scale
    x[:8], y[:8] = [0, 0, 0, 1, -1, np.pi / 2, np.pi, -1], [0, 1, -1, 0, 0, 0, 1, -1]
    out = np.empty((3, len(x)))
    _trig(x, y, out)
    # Without fused multiply-add, the reduction is only as good as the angle's last digit.
    tolerance = 1e-15 * max(scale, 1)
    np.testing.assert_allclose(out[:2], [np.sin(x), np.cos(x)], rtol=0, atol=tolerance)
    np.testing.assert_allclose(out[2], np.arctan2(y, x), rtol=0, atol=1e-15)


def test_lanes_that_share_a_row_all_add_to_it():
    rng = np.random.default_rng(2)
    rows, scratch = rng.integers(5, size=WIDTH), rng.normal(size=(8, WIDTH))
    table, expected = np.zeros((2, 5, 8))
    np.add.at(expected, rows, scratch.T)
    _add_then_read(table, rows * 8, scratch)
    np.testing.assert_array_equal(table, expected)
    np.testing.assert_array_equal(scratch, expected[rows].T)
