"""Compiled kernels for long series. They read float32 or float64, and always work in float64."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmgm._base.kernels import helper, kernel

Array = NDArray[Any]

_TILE = 512  # time points, so that the six rows of one step stay in the first cache


@kernel
def sum_rows(x: Array, out: Array) -> None:
    """``(n, p, q)`` along time, into ``(n, p)``."""
    for sample in range(x.shape[0]):
        for node in range(x.shape[1]):
            row, total = x[sample, node], 0.0
            for time in range(len(row)):
                total += row[time]
            out[sample, node] = total


@kernel
def add_samples(x: Array, out: Array, first: int, stop: int) -> None:
    """Those nodes of ``(n, p, q)`` across samples, onto ``(p, q)``."""
    for sample in range(x.shape[0]):
        for node in range(first, stop):
            row, total = x[sample, node], out[node]
            for time in range(len(row)):
                total[time] += row[time]


@kernel
def filter_rows(x: Array, start: int, run_mean: Array, evoked: Array, taps: Array, out: Array) -> None:
    """Filter ``x − run_mean − evoked`` from time ``start`` on. ``evoked`` is ``(p, q)``, or empty."""
    length = out.shape[2] + len(taps) - 1
    # Four taps at a time, with zeros to make up the last four.
    padded, centred = np.zeros(len(taps) + 3), np.zeros(length + 3)
    padded[: len(taps)] = taps
    for sample in range(x.shape[0]):
        for node in range(x.shape[1]):
            row, own, result = x[sample, node, start:], run_mean[sample, node], out[sample, node]
            for time in range(length):
                centred[time] = row[time] - own
            if len(evoked):
                shared = evoked[node, start:]
                for time in range(length):
                    centred[time] -= shared[time]
            result[:] = 0
            for first in range(0, len(taps), 4):
                a, b, c, d = padded[first], padded[first + 1], padded[first + 2], padded[first + 3]
                past = centred[first:]
                for time in range(len(result)):
                    result[time] += a * past[time] + b * past[time + 1] + c * past[time + 2] + d * past[time + 3]


@kernel
def outer_products(x: Array, out: Array) -> None:
    """``x @ x.mT`` for ``(n, p, m)``, at half the work."""
    nodes = x.shape[1]
    for sample in range(len(x)):
        product = out[sample]
        product[:] = 0
        for start in range(0, x.shape[2], _TILE):
            for row in range(0, nodes, 4):
                for column in range(0, min(row + 4, nodes), 2):
                    _add_tile(x[sample], row, x[sample], column, start, start + _TILE, product)
        for row in range(nodes):
            for column in range(row):
                product[column, row] = product[row, column]


@kernel
def project_rows(x: Array, start: int, waves: Array, out: Array) -> None:
    """Add the products of ``(n, p, q)``, from time ``start`` on, with ``(k, length)`` waves onto ``(n, p, k)``."""
    length = waves.shape[1]
    rows = np.zeros((4, length))
    for sample in range(len(x)):
        for first in range(0, x.shape[1], 4):
            count = min(4, x.shape[1] - first)
            for node in range(count):
                row, copy = x[sample, first + node, start:], rows[node]
                for time in range(length):
                    copy[time] = row[time]
            for wave in range(0, len(waves), 2):
                _add_tile(rows[:count], 0, waves, wave, 0, length, out[sample, first:])


@kernel
def add_weighted_outer(real: Array, imaginary: Array, factors: Array, out: Array) -> None:
    """For each sample's ``(m, p)`` complex fibres, add their Gram matrix twice and its squared sizes, weighted."""
    nodes = real.shape[2]
    re, im, sums = np.empty(nodes), np.empty(nodes), np.zeros((nodes, 5, nodes))
    for sample in range(len(real)):
        first, second, third = factors[:, sample]
        for row in range(nodes):
            count, totals = min(row // 16 * 16 + 16, nodes), sums[row]  # a little past the diagonal, to fill vectors
            re[:], im[:] = 0, 0
            for fibre in range(real.shape[1]):
                x, y = real[sample, fibre], imaginary[sample, fibre]
                a, b = x[row], y[row]
                for column in range(count):
                    re[column] += a * x[column] + b * y[column]
                    im[column] += b * x[column] - a * y[column]
            for column in range(count):
                totals[0, column] += first * re[column]
                totals[1, column] += first * im[column]
                totals[2, column] += second * re[column]
                totals[3, column] += second * im[column]
                totals[4, column] += third * (re[column] ** 2 + im[column] ** 2)
    for row in range(nodes):
        for column in range(nodes):
            own, sign = (sums[row, :, column], 1) if column <= row else (sums[column, :, row], -1)
            out[0, row, column] += complex(own[0], sign * own[1])
            out[1, row, column] += complex(own[2], sign * own[3])
            out[2, row, column] += own[4]


@helper
def _add_tile(x: Array, row: int, y: Array, column: int, start: int, stop: int, out: Array) -> None:
    """Four rows of ``x`` by two of ``y``: eight sums that stay in registers. Past the last row, it repeats that."""
    last, span = len(x) - 1, slice(start, stop)
    a, b = x[row][span], x[min(row + 1, last)][span]
    c, d = x[min(row + 2, last)][span], x[min(row + 3, last)][span]
    u, v = y[column][span], y[min(column + 1, len(y) - 1)][span]
    au = av = bu = bv = cu = cv = du = dv = 0.0
    for time in range(len(a)):
        au += a[time] * u[time]
        av += a[time] * v[time]
        bu += b[time] * u[time]
        bv += b[time] * v[time]
        cu += c[time] * u[time]
        cv += c[time] * v[time]
        du += d[time] * u[time]
        dv += d[time] * v[time]
    for down, (first, second) in enumerate(((au, av), (bu, bv), (cu, cv), (du, dv))):
        if row + down <= last:
            out[row + down, column] += first
            if column + 1 < len(y):
                out[row + down, column + 1] += second
