"""Independent answers, from numpy and scikit-learn alone."""

import numpy as np
from sklearn.linear_model import lasso_path


def scaled(x, scale="standardize", like=None):
    x = np.asarray(x, dtype=float)
    like = x if like is None else np.asarray(like, dtype=float)
    if scale == "none":
        return x
    return (x - like.mean(0)) / (like.std(0) if scale == "standardize" else 1)


def stacked(z, mode):
    """Observations by nodes."""
    return np.moveaxis(z, mode + 1, -1).reshape(-1, z.shape[mode + 1])


def gram(x, mode=0, scale="standardize"):
    design = stacked(scaled(x, scale), mode)
    return design.T @ design / len(design)


def lasso_coefs(x, lams, mode=0, scale="standardize"):
    """(steps, p, p), one scikit-learn lasso for each node."""
    design = stacked(scaled(x, scale), mode)
    nodes = design.shape[1]
    coefs = np.zeros((len(lams), nodes, nodes))
    for node in range(nodes):
        others = np.delete(np.arange(nodes), node)
        path = lasso_path(design[:, others], design[:, node], alphas=lams, precompute=True, tol=1e-13, max_iter=10**6)
        coefs[:, node, others] = path[1].T
    return coefs


def lasso_coef(x, lam, mode=0, scale="standardize"):
    return lasso_coefs(x, [lam], mode, scale)[0]


def kkt_violation(gram, coef, lam):
    gram, coef = np.asarray(gram), np.asarray(coef)
    assert not coef.diagonal().any()
    pull = gram - coef @ gram
    breach = np.where(coef == 0, np.maximum(abs(pull) - lam, 0), abs(pull - lam * np.sign(coef)))
    np.fill_diagonal(breach, 0)
    return breach.max() / gram.diagonal().max()


def edge_count(adjacency):
    return int(adjacency.sum()) // 2


# scale, mode, penalty, then the AND and OR edges that scikit-learn finds on the paper's EEG
EEG_COUNTS = [
    ("standardize", "row", 0.1768, 100, 168),
    ("standardize", "row", 0.1, 126, 218),
    ("standardize", "row", 0.0313, 207, 420),
    ("standardize", "row", 0.0182, 299, 616),
    ("standardize", "col", 0.25, 255, 256),
    ("standardize", "col", 0.1, 255, 270),
    ("standardize", "col", 0.0625, 258, 353),
    ("center", "row", 1.49, 200, 415),
]
