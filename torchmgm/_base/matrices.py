"""Small helpers for symmetric ``(..., p, p)`` matrices."""

import torch
from torch import Tensor

# Eigenvalues of a correlation matrix. Rounding the data can lift a null one well above the first, so
# up to the second it also counts as null if a wide gap sets it apart from the rest.
_NULL, _SMALL, _GAP = 1e-8, 1e-5, 300


def node_scales(gram: Tensor) -> Tensor:
    """``(..., p)`` root mean square of each node; 1 for a constant node, so that it can divide."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    return torch.where(diagonal > 0, diagonal, 1.0).sqrt()


def correlation_form(gram: Tensor) -> Tensor:
    scales = node_scales(gram)
    return gram / scales[..., :, None] / scales[..., None, :]


def eigenvalues_exceed(correlation: Tensor, bound: float) -> bool:
    """By a Cholesky factorisation, which is far cheaper than the eigenvalues. Constant nodes do not count."""
    return not torch.linalg.cholesky_ex(correlation.clone().fill_diagonal_(1 - bound)).info


def is_far_from_singular(gram: Tensor) -> bool:
    return bool(gram.diagonal().all()) and eigenvalues_exceed(correlation_form(gram), _SMALL)


def numerical_rank(gram: Tensor) -> int:
    if is_far_from_singular(gram):
        return len(gram)
    values = torch.linalg.eigvalsh(correlation_form(gram))
    below, above = values[:-1], values[1:]
    null = ((below < _NULL) | ((below < _SMALL) & (above > _GAP * below))).nonzero()
    return len(gram) - (int(null.max()) + 1 if len(null) else 0)


def for_products(matrix: Tensor) -> Tensor:
    """Sparse, if a product with it is then faster."""
    return matrix.to_sparse() if len(matrix) > 200 and 20 * matrix.count_nonzero() < matrix.numel() else matrix


def pairs(matrix: Tensor) -> Tensor:
    """Each pair's entry once."""
    return matrix[torch.ones_like(matrix, dtype=torch.bool).triu(1)]
