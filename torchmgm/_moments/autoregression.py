"""Autoregressive models of many series that share one spectrum.

``taps`` are a prediction-error filter, oldest point first, so that the last is 1.
"""

import math

import torch
from torch import Tensor

_HIGHEST_ORDER = 16
_MOST_ROWS = 2**14  # of the regression; with these, the coefficients' errors leave no correlation that matters
_TINY = 1e-11
_WORTHWHILE = 0.003  # a smaller fall in log variance gains under 1% of observations


def lag_products(series: Tensor) -> tuple[Tensor, int]:
    """``(k + 1, k + 1)`` mean products of neighbouring points of ``(m, q)`` series, and how many rows gave them."""
    order = min(_HIGHEST_ORDER, series.shape[-1] // 6)
    step = math.ceil(series.numel() / _MOST_ROWS) | 1  # odd, so as not to fall in step with a rhythm
    rows = series.unfold(-1, order + 1, step).flatten(0, 1)
    return (rows.T @ rows / len(rows)).cpu(), len(rows)


def best_taps(products: Tensor, rows: int, floor: float) -> Tensor:
    """By least squares and BIC. White noise of relative power ``floor`` limits how much is amplified."""
    size, power = len(products), products.diagonal().mean().item()
    if not power > 0:
        return products.new_ones(1)
    if size > 1:  # a drift may hold nearly all the power, and says nothing of the level of the rest
        floor = max(
            floor * min(30 * (products[0, 0] + products[1, 1] - 2 * products[0, 1]).item() / 2 / power, 1), _TINY
        )
    # Newest predictor first and the target last, so that one factor solves every order.
    order = [*range(size - 2, -1, -1), size - 1]
    factor = torch.linalg.cholesky(products[order][:, order] / power + floor * torch.eye(size, device="cpu"))
    variances = factor[-1].square().flip(0).cumsum(0).flip(0)
    scores = variances.log() + torch.arange(size, device="cpu") * math.log(rows) / rows
    chosen = int((scores <= scores.min() + _WORTHWHILE).nonzero()[0])
    coef = torch.linalg.solve_triangular(factor[:chosen, :chosen].T, factor[-1, :chosen, None], upper=True)
    return torch.cat([-coef[:, 0].flip(0), coef.new_ones(1)])


def inflation(products: Tensor, rows: int, length: int) -> float:
    """How many of ``length`` points of such series are worth one independent point (Bartlett 1935)."""
    taps = best_taps(products, rows, _TINY)
    size = 2 ** max(12, (2 * min(length, 2**15)).bit_length())
    covariance = torch.fft.irfft(torch.fft.rfft(taps, size).abs().clamp(min=1e-30) ** -2)[: min(length, size // 2)]
    overlap = 1 - torch.arange(len(covariance), device="cpu") / length
    return 2 * (overlap * (covariance / covariance[0]).square()).sum().item() - 1
