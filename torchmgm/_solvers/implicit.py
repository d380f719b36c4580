"""The nodewise lasso as a differentiable operator.

On its support ``S`` a node's solution is ``θ = G[S,S]⁻¹ (G[S,a] − λ sign θ)``, and small changes keep
the support. So a derivative is one linear solve for each node, however the forward pass went.

The solvers are custom operators, which ``torch.compile`` calls as they are. Their derivatives are
``autograd.Function``s, since a custom operator's own has no forward mode and fails under ``torch.func``.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmgm._solvers import lasso, nodewise


@torch.compiler.allow_in_graph  # the compiler's front end refuses a Function with a jvp; its back end does not
def nodewise_lasso(gram: Tensor, lam: Tensor) -> Tensor:
    """``(..., p, p)`` coefficients from float64 Gram matrices and a scalar penalty."""
    return _Lasso.apply(gram, lam)


@torch.library.custom_op("torchmgm::nodewise_lasso", mutates_args=())
def _solve(gram: Tensor, lam: Tensor) -> Tensor:
    if not gram.sum().isfinite():
        *sample, node = (~gram.diagonal(dim1=-2, dim2=-1).isfinite()).nonzero()[0].tolist()
        where = f"sample {sample[-1]}, " if sample else ""
        raise ValueError(f"NaN or infinity in the layer's input, at {where}node {node}")
    if not lam.isfinite():
        raise ValueError(f"the layer's penalty has become {lam.item()}")
    return nodewise.solve(gram.detach(), lam.item())


@torch.library.custom_op("torchmgm::solve_on_support", mutates_args=())
def _solve_on_support(gram: Tensor, coef: Tensor, rhs: Tensor) -> Tensor:
    return lasso.solve_on_support(gram, coef != 0, rhs.contiguous())


class _Lasso(torch.autograd.Function):
    @staticmethod
    def forward(gram: Tensor, lam: Tensor) -> Tensor:
        return _solve(gram, lam)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        gram, coef = ctx.saved_tensors
        adjoint = _OnSupport.apply(gram, coef, grad)
        return adjoint - adjoint.mT @ coef, -(adjoint * coef.sign()).sum()

    @staticmethod
    def jvp(ctx: Any, gram_change: Tensor, lam_change: Tensor) -> Tensor:
        with _for_tangent(ctx) as (gram, coef):
            return _OnSupport.apply(gram, coef, gram_change - coef @ gram_change.mT - lam_change * coef.sign())

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], gram: Tensor, lam: Tensor) -> tuple[Tensor, int]:
        grams, lams = _batch_first(info.batch_size, axes, gram, lam)
        if axes[1] is None:
            return _Lasso.apply(grams, lam), 0
        return torch.stack([_Lasso.apply(*pair) for pair in zip(grams, lams, strict=True)]), 0


class _OnSupport(torch.autograd.Function):
    """``G[S,S]⁻¹ rhs[S]`` for each node. Its own derivatives give the lasso's second ones."""

    @staticmethod
    def forward(gram: Tensor, coef: Tensor, rhs: Tensor) -> Tensor:
        return _solve_on_support(gram, coef, rhs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2], output)
        ctx.save_for_forward(*inputs[:2], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor]:
        gram, coef, solution = ctx.saved_tensors
        adjoint = _OnSupport.apply(gram, coef, grad)
        return -adjoint.mT @ solution, None, adjoint

    @staticmethod
    def jvp(ctx: Any, gram_change: Tensor, _: Tensor, rhs_change: Tensor) -> Tensor:
        with _for_tangent(ctx) as (gram, coef, solution):
            return _OnSupport.apply(gram, coef, rhs_change - solution @ gram_change.mT)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        return _OnSupport.apply(*_batch_first(info.batch_size, axes, *inputs)), 0


@contextmanager
def _for_tangent(ctx: Any) -> Iterator[list[Tensor]]:
    """The saved tensors, with forward mode back on. torch turns it off, so a jvp of a jvp would silently lose terms."""
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(each, level=0).primal for each in ctx.saved_tensors]


def _batch_first(size: int, axes: tuple[int | None, ...], *tensors: Tensor) -> list[Tensor]:
    pairs = zip(tensors, axes, strict=True)
    return [each.expand(size, *each.shape) if axis is None else each.movedim(axis, 0) for each, axis in pairs]


def _like_gram(gram: Tensor, *others: Tensor) -> Tensor:
    return gram.new_empty(gram.shape)


_solve.register_fake(_like_gram)
_solve_on_support.register_fake(_like_gram)
# A program from torch.export holds the bare operator.
_solve.register_autograd(_Lasso.backward, setup_context=_Lasso.setup_context)
