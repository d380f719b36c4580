"""The nodewise lasso as a differentiable operator.

On its support ``S`` a node's solution is ``θ = G[S,S]⁻¹ (G[S,a] − λ sign θ)``, and small changes keep
the support. So the backward pass is one linear solve for each node, however the forward pass went.
Both are custom operators, which ``torch.compile`` calls as they are.
"""

from typing import Any

import torch
from torch import Tensor

from torchmgm._solvers import lasso, nodewise


@torch.library.custom_op("torchmgm::nodewise_lasso", mutates_args=())
def nodewise_lasso(gram: Tensor, lam: Tensor) -> Tensor:
    """``(..., p, p)`` coefficients from float64 Gram matrices and a scalar penalty."""
    if not gram.sum().isfinite():
        *sample, node = (~gram.diagonal(dim1=-2, dim2=-1).isfinite()).nonzero()[0].tolist()
        where = f"sample {sample[0]}, " if sample else ""
        raise ValueError(f"NaN or infinity in the layer's input, at {where}node {node}")
    if not lam.isfinite():
        raise ValueError(f"the layer's penalty has become {lam.item()}")
    return nodewise.solve(gram.detach(), lam.item())


@torch.library.custom_op("torchmgm::solve_on_support", mutates_args=())
def _solve_on_support(gram: Tensor, coef: Tensor, rhs: Tensor) -> Tensor:
    return lasso.solve_on_support(gram, coef != 0, rhs.contiguous())


def _like_gram(gram: Tensor, *others: Tensor) -> Tensor:
    return gram.new_empty(gram.shape)


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0], output)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
    gram, coef = ctx.saved_tensors
    adjoint = _solve_on_support(gram, coef, grad)
    return adjoint - adjoint.mT @ coef, -(adjoint * coef.sign()).sum()


nodewise_lasso.register_fake(_like_gram)
_solve_on_support.register_fake(_like_gram)
nodewise_lasso.register_autograd(_backward, setup_context=_remember)
