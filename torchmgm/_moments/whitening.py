"""Whitening the other modes, and how many independent observations a Gram matrix is worth.

A mode's *concentration* is ``‖V‖²_F / (tr V)²`` for its covariance ``V``: 1/q when its q nodes are
independent, and 1 when they are copies. Each sample gives a mode's Gram matrix as many observations
as the reciprocal of the other modes' concentrations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchmgm._base.matrices import correlation_form, node_scales
from torchmgm._moments.scaling import NEAR_NULL, multiply_others

# Every pass refits all modes at once, so a mode's Gram matrix descends from its own of two passes
# before. An odd count makes that line start at the plain estimate rather than at the identity.
_PASSES = 5

_MIN_SHRINKAGE = 1e-6
# A whitener with as many free directions as there are observations would flatten the other modes too.
_MAX_LEVERAGE = 0.3


class Whitener(Protocol):
    """All that the passes know of whitening.

    ``grams`` were formed under this whitener, from samples with ``freedom`` degrees of freedom.
    ``unevenness`` is the mean square of the samples' energies over their squared mean.
    """

    @property
    def passes(self) -> int:
        """How many passes form Gram matrices. The whitener is refitted between them."""

    def apply(self, x: Tensor, spared: int) -> Tensor:
        """Decorrelate every mode of the samples but one."""

    def refitted(self, grams: Sequence[Tensor], freedom: float, unevenness: float) -> "Whitener": ...

    def effective_sizes(self, grams: Sequence[Tensor], freedom: float, unevenness: float) -> list[float]: ...


@dataclass(frozen=True)
class ModeWhitener:
    """Decorrelates one mode.

    Attributes:
        matrix: ``(p, p)``; the inverse Cholesky factor of the shrunk covariance.
        shrinkage: the weight of the identity in the shrunk correlation matrix.
        leverage: the share of the data's degrees of freedom that fitting it used up.
        error: the standard error of the correlations that it was fitted to.
    """

    matrix: Tensor
    shrinkage: float
    leverage: float
    error: float


@dataclass(frozen=True)
class DenseWhitener:
    """A matrix for each mode, from the second pass on. With one pass it therefore does nothing."""

    passes: int
    modes: Sequence[ModeWhitener] = ()

    def apply(self, x: Tensor, spared: int) -> Tensor:
        return multiply_others(x, [mode.matrix for mode in self.modes], spared)

    def refitted(self, grams: Sequence[Tensor], freedom: float, unevenness: float) -> "DenseWhitener":
        freedom /= _amplitude_inflation(unevenness, grams, self.modes)
        return DenseWhitener(self.passes, _refit(grams, self.modes, freedom))

    def effective_sizes(self, grams: Sequence[Tensor], freedom: float, unevenness: float) -> list[float]:
        return _effective_sizes(grams, self.modes, freedom / _amplitude_inflation(unevenness, grams, self.modes))


def first_whitener(whiten: bool | str) -> DenseWhitener:
    return DenseWhitener(_PASSES if whiten else 1)


def _amplitude_inflation(unevenness: float, grams: Sequence[Tensor], whiteners: Sequence[ModeWhitener]) -> float:
    """The factor by which samples of unequal amplitude, as with artefacts, are worth less than their count.

    Gaussian samples have some unevenness too, which the effective sizes already allow for.
    """
    return max(1.0, unevenness / (1 + 2 * math.prod(_concentrations(grams, whiteners))))


def _effective_sizes(grams: Sequence[Tensor], whiteners: Sequence[ModeWhitener], freedom: float) -> list[float]:
    """For each mode, the ``N`` at which ``1/√N`` is the standard error of a null correlation."""
    seen = _concentrations(grams, whiteners)
    floors = [1 / max(_varying(gram), 1) for gram in grams]

    def without_noise(others: Sequence[float]) -> list[float]:
        return [
            max(
                seen[mode] - _product_of_others(others, mode) / freedom,
                floors[mode] * _spare(whiteners, mode),
            )
            for mode in range(len(grams))
        ]

    # Sampling noise inflates each concentration by the others'. Understating those errs on the safe side.
    true = without_noise(floors if whiteners else without_noise(seen))
    errors = [math.sqrt(_product_of_others(true, mode) / freedom) for mode in range(len(grams))]
    for mode, own in enumerate(whiteners):
        # The other modes were fitted on data whitened by this one, so some of its error comes back.
        feedback = 1 - math.prod(_spare(whiteners, other) for other in range(len(grams)) if other != mode)
        errors[mode] += feedback * (1 - own.shrinkage) * own.error
    return [error**-2 for error in errors]


def _refit(grams: Sequence[Tensor], whiteners: Sequence[ModeWhitener], freedom: float) -> list[ModeWhitener]:
    """The next pass's whiteners, from Gram matrices formed under the present ones."""
    sizes = _effective_sizes(grams, whiteners, freedom)
    nodes = [_varying(gram) for gram in grams]
    return [
        fit_whitener(gram, sizes[mode], freedom * _product_of_others(nodes, mode)) for mode, gram in enumerate(grams)
    ]


def fit_whitener(gram: Tensor, effective_size: float, observations: float) -> ModeWhitener:
    correlation = correlation_form(gram)
    shrinkage = _shrinkage(correlation, effective_size)
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    while True:
        factor = torch.linalg.cholesky(torch.lerp(correlation, identity, shrinkage))
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        hat_trace = len(gram) - shrinkage * inverse.square().sum().item()
        leverage = max(hat_trace, 0.0) / observations
        if leverage <= _MAX_LEVERAGE:
            break
        shrinkage = 1.5 * shrinkage / (1 + 0.5 * shrinkage)  # half as much again, in odds
    return ModeWhitener(inverse / node_scales(gram), shrinkage, leverage, effective_size**-0.5)


def symmetric_whitener(correlation: Tensor, effective_size: float) -> Tensor:
    """The inverse square root of the shrunk matrix, which does not depend on the nodes' order."""
    values, vectors = torch.linalg.eigh(correlation)
    shrinkage = _shrinkage(correlation, effective_size)
    return vectors * (values.clamp(min=0) * (1 - shrinkage) + shrinkage).rsqrt() @ vectors.T


def residual_maker(correlation: Tensor, effective_size: float) -> Tensor:
    """Rows that leave of each node what the others do not predict, at about unit variance."""
    identity = torch.eye(len(correlation)).to(correlation)
    precision = torch.linalg.inv(correlation.lerp(identity, max(_shrinkage(correlation, effective_size), NEAR_NULL)))
    return precision / node_scales(precision)[:, None]


def _shrinkage(correlation: Tensor, effective_size: float) -> float:
    """Ledoit and Wolf's weight: the share of the off-diagonal energy that is sampling noise."""
    nodes = _varying(correlation)
    noise = nodes * (nodes - 1) / effective_size
    energy = correlation.abs().square().sum().item() - nodes
    return max(noise / energy, _MIN_SHRINKAGE) if energy > noise else 1.0


def concentration(gram: Tensor) -> float:
    return (torch.linalg.vector_norm(gram) / gram.trace().real).item() ** 2


def _concentrations(grams: Sequence[Tensor], whiteners: Sequence[ModeWhitener]) -> list[float]:
    if whiteners:
        grams = [each.matrix @ gram @ each.matrix.T for gram, each in zip(grams, whiteners, strict=True)]
    return [concentration(gram) for gram in grams]


def _spare(whiteners: Sequence[ModeWhitener], mode: int) -> float:
    return 1 - whiteners[mode].leverage if whiteners else 1.0


def _varying(gram: Tensor) -> int:
    return int(gram.diagonal().count_nonzero())


def _product_of_others(values: Sequence[float], mode: int) -> float:
    return math.prod(value for other, value in enumerate(values) if other != mode)
