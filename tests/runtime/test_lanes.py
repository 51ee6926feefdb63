"""Each operation on vector lanes, against numpy."""

import numpy as np
import pytest

from liftedfem.runtime import gathers, lanes
from liftedfem.runtime.jit import leaf_kernel
from liftedfem.runtime.lanes import WIDTH, load, store

pytestmark = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@leaf_kernel
def calculate(rows, doubles, out):
    a, b = load(rows, 0), load(rows, 1)
    store(out, 0, (a + b) * (a - 2) / (3.0 + b * b))
    store(out, 1, lanes.hypot(a, b))
    store(out, 2, lanes.root(a * a))
    store(out, 3, lanes.maximum(a, b))
    store(out, 4, lanes.minimum(0.25, b))
    store(out, 5, lanes.where_greater(a, b, 7))
    store(out, 6, lanes.spread(lanes.total(a)))
    store(out, 7, a + load(doubles, 0))
    return lanes.any_greater(a, b), lanes.any_greater(a, a)


@leaf_kernel
def rearrange(square, table, out):
    gathers.prefetch(square, 10**6)
    lanes.transpose(square, 0, out, 0)
    store(out, 8, gathers.gather(square, table, 1))
    x, y = gathers.gather_pairs(square, table, 1)
    store(out, 9, x)
    store(out, 10, y)
    x, y = gathers.load_pairs(square, 1)
    store(out, 11, x)
    gathers.store_pairs(out, 6, y, x)


def test_arithmetic(dtype):
    random = np.random.default_rng(0)
    a, b = rows = random.normal(size=(2, WIDTH)).astype(dtype)
    doubles, out = random.normal(size=WIDTH), lanes.zeros(8, WIDTH, dtype=dtype)
    assert calculate(rows, doubles, out) == (True, False)
    expected = [(a + b) * (a - 2) / (3 + b * b), np.hypot(a, b), abs(a), np.maximum(a, b)]
    expected += [np.minimum(0.25, b), 7 * (a > b), np.full(WIDTH, a.sum()), a + doubles]
    np.testing.assert_allclose(out, expected, atol=16 * np.finfo(dtype).eps, rtol=0)


def test_transposing_and_gathering(dtype):
    square = np.arange(WIDTH**2, dtype=dtype).reshape(WIDTH, WIDTH)
    pairs = square.reshape(-1, 2)
    table = np.random.default_rng(1).integers(len(pairs), size=(2, WIDTH), dtype=np.int32)
    out = lanes.zeros(14, WIDTH, dtype=dtype)
    rearrange(square, table, out)
    second = pairs[WIDTH : 2 * WIDTH]
    expected = [square.T, square.ravel()[table[1]], pairs[table[1]].T, second[:, 0]]
    np.testing.assert_array_equal(out, np.vstack([*expected, second[:, ::-1].reshape(2, WIDTH)]))


def test_arrays_start_on_a_cache_line(dtype):
    assert all(lanes.zeros(size, 3, dtype=dtype).ctypes.data % 64 == 0 for size in range(1, 9))
