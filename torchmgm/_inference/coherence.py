"""Tests of partial coherence, for the complex Gram matrix of a frequency band."""

import torch
from scipy import special
from torch import Tensor


def coherence_scores(partial: Tensor, freedom: float, lagged: bool) -> Tensor:
    """The unsigned normal score with the same p-value as each pair's partial coherency.

    ``freedom`` is the number of coefficients less that of the nodes. Where there is no edge, a squared
    coherence ``c`` has the p-value ``(1 − c)^(freedom + 1)``, and the imaginary part has a t-test.
    """
    unexplained = (1 - partial.abs().square()).clamp(min=1e-12)
    if lagged:
        return ((2 * freedom + 1.5) * (partial.imag.square() / unexplained).log1p()).sqrt()
    log_tails = (freedom + 1) * unexplained.log().cpu().numpy() - special.log1p(1)
    return torch.from_numpy(abs(special.ndtri_exp(log_tails))).to(partial.device)


def as_real(matrix: Tensor) -> Tensor:
    """``(2p, 2p)``, which adds, multiplies and inverts as the complex matrix does; so real solvers serve."""
    return torch.cat([torch.cat([matrix.real, -matrix.imag], 1), torch.cat([matrix.imag, matrix.real], 1)])


def as_complex(matrix: Tensor) -> Tensor:
    nodes = len(matrix) // 2
    return torch.complex(matrix[:nodes, :nodes], matrix[nodes:, :nodes])
