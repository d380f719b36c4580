"""The heavy steps on ``(n, p, ..., q)`` series, in float64: compiled on the CPU, and by torch elsewhere."""

from itertools import pairwise
from types import ModuleType

import torch
from torch import Tensor

from torchmgm._base.matrices import symmetric_product
from torchmgm._base.threads import map_threads, threads_for_pieces
from torchmgm._base.validation import split_samples

_COMPILED_FROM = 2**15  # numbers
_MOST_NODES = 256  # beyond them a product no longer fits the cache, and BLAS is faster


def time_means(x: Tensor) -> Tensor:
    """``(n, p, ..., 1)``, without a float64 copy of a long recording."""
    totals = x.new_zeros((*x.shape[:-1], 1), dtype=torch.float64)
    if kernels := _kernels_for(x):
        kernels.sum_rows(x.flatten(1, -2).numpy(), totals.flatten(1).numpy())
    else:
        for piece in x.split(max(1, 2**18 * x.shape[-1] // max(x.numel(), 1)), -1):
            totals += piece.double().sum(-1, keepdim=True)
    return totals / x.shape[-1]


def add_samples_(total: Tensor, x: Tensor) -> None:
    if kernels := _kernels_for(x):
        rows, sums = x.flatten(1, -2).numpy(), total.flatten(0, -2).numpy()
        threads = threads_for_pieces(x, len(sums))
        spans = list(pairwise(len(sums) * thread // threads for thread in range(threads + 1)))
        map_threads(lambda span: kernels.add_samples(rows, sums, *span), spans, threads)
    else:
        for chunk in split_samples(x, 2**18):
            total += chunk.double().sum(0)


def filtered(
    x: Tensor, taps: Tensor, span: slice = slice(None), run_mean: Tensor | None = None, evoked: Tensor | None = None
) -> Tensor:
    """A span of ``x − run_mean − evoked`` through the taps, without its first points, which lack a past."""
    start, stop, _ = span.indices(x.shape[-1])
    result = x.new_empty((*x.shape[:-1], max(stop - start - len(taps) + 1, 0)), dtype=torch.float64)
    run_mean = result.new_zeros(*x.shape[:-1], 1) if run_mean is None else run_mean
    if (kernels := _kernels_for(x)) and result.numel():
        shared = result.new_empty(0, 0) if evoked is None else evoked.flatten(0, -2).contiguous()
        arrays = (each.numpy() for each in (run_mean.flatten(1), shared, taps, result.flatten(1, -2)))
        kernels.filter_rows(x.flatten(1, -2).numpy(), start, *arrays)
        return result
    centred = x[..., span] - run_mean if evoked is None else x[..., span] - run_mean - evoked[..., span]
    result.zero_()
    for first, tap in enumerate(taps.tolist()):
        result.add_(centred[..., first : first + result.shape[-1]], alpha=tap)
    return result


def projected(x: Tensor, start: int, basis: Tensor) -> Tensor:
    """``(n, p, k)`` complex: the products of ``(n, p, q)``, from time ``start`` on, with ``(k, length)`` waves."""
    parts = torch.view_as_real(basis).mT.flatten(0, 1)
    if kernels := _kernels_for(x):
        products = parts.new_zeros(*x.shape[:2], len(parts))
        kernels.project_rows(x.numpy(), start, parts.contiguous().numpy(), products.numpy())
    else:
        products = x[..., start : start + basis.shape[1]].double() @ parts.T
    return torch.view_as_complex(products.unflatten(-1, (len(basis), 2)))


def mean_squares(x: Tensor) -> Tensor:
    """Along the last axis."""
    return torch.linalg.vector_norm(x, dim=-1).square() / x.shape[-1]


def outer_products(x: Tensor) -> Tensor:
    """``x @ x.mT`` for ``(n, p, m)``."""
    if x.shape[1] > _MOST_NODES or x.shape[2] < 128 or not (kernels := _kernels_for(x)):
        return symmetric_product(x, x)
    products = x.new_empty(len(x), x.shape[1], x.shape[1])
    kernels.outer_products(x.numpy(), products.numpy())
    return products


def squared_norms(x: Tensor) -> Tensor:
    """``(n,)``, of real or complex samples."""
    return (torch.view_as_real(x) if x.is_complex() else x).flatten(1).square().sum(1)


def add_weighted_(sums: Tensor, matrices: Tensor, factors: Tensor) -> None:
    """Onto ``(3, p, p)``: the ``(n, p, p)`` matrices by two rows of ``factors``, and their squares by the third."""
    flat, factors = matrices.flatten(1), factors.to(matrices.dtype)
    for total, terms, factor in zip(sums, (flat, flat, flat * flat.conj()), factors, strict=True):
        total.view(-1).addmv_(terms.T, factor)


def add_weighted_outer_(sums: Tensor, fibres: Tensor, factors: Tensor) -> None:
    """As :func:`add_weighted_`, of the Gram matrices of ``(n, m, p)`` fibres. Complex ones are never stored."""
    if fibres.is_complex() and (kernels := _kernels_for(parts := torch.view_as_real(fibres))):
        real, imaginary = (part.contiguous().numpy() for part in parts.unbind(-1))
        kernels.add_weighted_outer(real, imaginary, factors.numpy(), sums.numpy())
    else:
        add_weighted_(sums, symmetric_product(fibres.mT, fibres.mT), factors)


def _kernels_for(x: Tensor) -> ModuleType | None:
    suits = x.device.type == "cpu" and x.dtype in (torch.float32, torch.float64) and x.is_contiguous()
    if not suits or x.numel() < _COMPILED_FROM:
        return None
    from torchmgm._moments.series import compiled  # numba takes a while to import

    return compiled
