"""Real and simulated subjects for the studies of groups, and the peers' answers on them."""

import warnings

import numpy as np
from common import data_path


def netsim(number: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Each subject's regions × times, and the true skeleton."""
    with np.load(data_path(f"netsim/sim{number}.npz")) as file:
        return list(file["x"].astype(float)), file["adjacency"]


def netsim_numbers() -> list[int]:
    return sorted(int(file.stem.removeprefix("sim")) for file in data_path("netsim").glob("sim*.npz"))


def recording(random: np.random.Generator, precision: np.ndarray, length: int) -> np.ndarray:
    return np.linalg.solve(np.linalg.cholesky(precision).T, random.normal(size=(len(precision), length)))


def chain(nodes: int, strengths: float | np.ndarray) -> np.ndarray:
    """The precision matrix with these partial correlations between neighbours."""
    upper = np.diag(np.broadcast_to(strengths, nodes - 1), 1)
    return np.eye(nodes) - upper - upper.T


def varied_precisions(random: np.random.Generator, nodes: int, count: int, own_share: float) -> list[np.ndarray]:
    """Each subject has as many edges as nodes: the population's, with this share swapped for others of its own."""
    first, second = np.triu_indices(nodes, 1)
    shared, others = np.split(random.permutation(len(first)), [nodes])
    weights = random.choice([-0.25, 0.25], len(first)) * random.uniform(0.7, 1.3, len(first))
    own, precisions = round(own_share * nodes), []
    for _ in range(count):
        edges = np.concatenate([random.permutation(shared)[own:], random.choice(others, own, replace=False)])
        matrix = np.zeros((nodes, nodes))
        matrix[first[edges], second[edges]] = matrix[second[edges], first[edges]] = weights[edges]
        precisions.append(matrix + max(1, 0.1 - np.linalg.eigvalsh(matrix)[0]) * np.eye(nodes))
    return precisions


def nilearn_graphs(subjects: list[np.ndarray]) -> list[np.ndarray]:
    """``GroupSparseCovarianceCV`` with its defaults. It gives all subjects one graph."""
    from nilearn.connectome import GroupSparseCovarianceCV

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = GroupSparseCovarianceCV().fit([(x / x.std(1, keepdims=True)).T for x in subjects])
    return list(np.moveaxis(model.precisions_ != 0, 2, 0))


def gglasso_graphs(subjects: list[np.ndarray]) -> list[np.ndarray]:
    """GGLasso's group graphical lasso, with both penalties chosen by EBIC from a 5 × 4 grid."""
    import contextlib
    import io

    from gglasso.problem import glasso_problem

    correlations, lengths = np.stack([np.corrcoef(x) for x in subjects]), np.array([x.shape[1] for x in subjects])
    grid = {"lambda1_range": np.logspace(-0.5, -2, 5), "lambda2_range": np.logspace(0, -1.5, 4)}
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = glasso_problem(correlations, lengths, reg="GGL", latent=False, do_scaling=False)
        problem.model_selection(modelselect_params=grid, method="eBIC", gamma=0.1, tol=1e-5, rtol=1e-4)
    graphs = np.abs(problem.solution.precision_) > 1e-5
    return list(graphs & graphs.transpose(0, 2, 1))
