"""Matrix-normal samples with known graphs, built as in section 4 of the paper."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmgm._base.validation import Mode, check_choice, check_count, check_number, mode_index
from torchmgm._data.trials import Trials

Matrix = NDArray[np.float64]

_DEFAULT_RHO = {"hub": 0.4, "band": 0.6, "random": 0.4, "ar1": 0.9, "empty": 0.0}
_VARIANCES = ("heterogeneous", "homogeneous")
_MAX_DRAWS = 1000


class Simulation(Trials):
    """Trials that know the precision matrices that they were drawn from."""

    def __init__(self, data: Tensor, precisions: tuple[Tensor, ...]) -> None:
        super().__init__(data)
        self._precisions = precisions

    def true_precision(self, mode: Mode = "row") -> Tensor:
        return self._precisions[mode_index(mode, len(self._precisions))].clone()

    def true_adjacency(self, mode: Mode = "row") -> Tensor:
        return (self.true_precision(mode) != 0).fill_diagonal_(False)


def simulate(
    n: int = 20,
    p: int = 50,
    q: int = 50,
    row: Any = "band",
    col: Any = "hub",
    *,
    row_rho: float | None = None,
    col_rho: float | None = None,
    variances: str = "heterogeneous",
    seed: int = 0,
) -> Simulation:
    """Draw ``n`` float64 matrices of ``p × q``.

    Args:
        row, col: ``"hub"``, ``"band"``, ``"random"``, ``"ar1"``, ``"empty"``, or a precision matrix,
            which is used as it is.
        row_rho, col_rho: signal strength; by default 0.4 (hub, random), 0.6 (band) or 0.9 (ar1).
        variances: ``"heterogeneous"`` multiplies each diagonal entry of a hub, band, random or empty
            precision by U(1, 5), as the paper does. AR(1) keeps its correlation ``rho^|i−j|`` in both.
    """
    check_choice("variances", variances, _VARIANCES)
    shape = check_count("n", n), check_count("p", p), check_count("q", q)
    rng = np.random.default_rng(check_count("seed", seed, 0))
    precisions = (
        _precision("row", row, p, row_rho, variances == "heterogeneous", rng),
        _precision("col", col, q, col_rho, variances == "heterogeneous", rng),
    )
    # With precision L Lᵀ, the factor L⁻ᵀ turns white noise into the wanted covariance.
    left, right = (torch.linalg.cholesky(precision) for precision in precisions)
    data = torch.linalg.solve_triangular(right, torch.from_numpy(rng.standard_normal(shape)), upper=False, left=False)
    stacked = torch.linalg.solve_triangular(left.T, data.transpose(0, 1).reshape(p, -1), upper=True)
    return Simulation(stacked.reshape(p, n, q).transpose(0, 1).contiguous(), precisions)


def _precision(
    mode: str, graph: Any, size: int, rho: float | None, heterogeneous: bool, rng: np.random.Generator
) -> Tensor:
    if not isinstance(graph, str):
        if rho is not None:
            raise ValueError(f"{mode}_rho applies to a named graph, not to a precision matrix")
        return _own_precision(mode, torch.as_tensor(graph, dtype=torch.float64, device="cpu"), size)
    check_choice(mode, graph, tuple(_DEFAULT_RHO))
    rho = _DEFAULT_RHO[graph] if rho is None else check_number(f"{mode}_rho", rho)
    if graph == "ar1":
        return torch.from_numpy(_ar1(size, rho))
    base = _structure(graph, size, rho, rng)
    # A strong band is positive definite only under some draws of the variances, so draw until one is.
    for _ in range(_MAX_DRAWS if heterogeneous else 1):
        precision = torch.from_numpy(base.copy())
        if heterogeneous:
            precision.diagonal().mul_(torch.from_numpy(rng.uniform(1, 5, size)))
        if _is_positive_definite(precision):
            return precision
    raise ValueError(f"the {graph} precision with {mode}_rho={rho} is not positive definite: lower {mode}_rho")


def _structure(graph: str, size: int, rho: float, rng: np.random.Generator) -> Matrix:
    upper, nodes = np.zeros((size, size)), np.arange(size)
    if graph == "band":
        upper[nodes[:-1], nodes[1:]] = rho
        upper[nodes[:-2], nodes[2:]] = rho / 2
    elif graph == "hub":
        leaves = nodes[nodes % 10 != 0]
        upper[leaves // 10 * 10, leaves] = rho
    elif graph == "random":
        upper[np.triu(rng.random((size, size)) < min(0.05, 5 / size), 1)] = rho
    precision = upper + upper.T
    precision[nodes, nodes] = 1
    if graph in ("hub", "random"):
        precision[nodes, nodes] += 0.05 + abs(np.linalg.eigvalsh(precision)[0])
    return precision


def _ar1(size: int, rho: float) -> Matrix:
    if rho >= 1:
        raise ValueError(f"an AR(1) correlation must be below 1, got {rho}")
    innovations = np.eye(size) - rho * np.eye(size, k=-1)
    innovations[1:] /= np.sqrt(1 - rho**2)
    return innovations.T @ innovations


def _own_precision(mode: str, precision: Tensor, size: int) -> Tensor:
    if precision.shape != (size, size):
        raise ValueError(f"the {mode} precision must have shape {(size, size)}, got {tuple(precision.shape)}")
    if not torch.allclose(precision, precision.T):
        raise ValueError(f"the {mode} precision must be finite and symmetric")
    if not _is_positive_definite(precision):
        raise ValueError(f"the {mode} precision is not positive definite")
    return precision.clone()


def _is_positive_definite(matrix: Tensor) -> bool:
    return not torch.linalg.cholesky_ex(matrix).info
