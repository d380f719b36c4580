"""Simulated subjects."""

import numpy as np

NODES = 6
UPPER = np.triu_indices(NODES, 1)


def chain(weakened=0.0, nodes=NODES):
    """Neighbours have a partial correlation of 0.4; nodes 1 and 2 have less by ``weakened``."""
    precision = np.eye(nodes) - 0.4 * (np.eye(nodes, k=1) + np.eye(nodes, k=-1))
    precision[[1, 2], [2, 1]] += weakened
    return precision


def draw(seed, count, precision=None, length=120):
    """``(count, p, length)``."""
    precision = chain() if precision is None else precision
    noise = np.random.default_rng(seed).normal(size=(count, len(precision), length))
    return np.linalg.cholesky(np.linalg.inv(precision)) @ noise


def driven(seed, count, coupling, length=1500):
    """Four channels at 100 Hz. From 7 to 14 Hz, the first drives the second a quarter of a cycle later."""
    x = np.random.default_rng(seed).normal(size=(count, 4, length))
    inside = abs(np.fft.rfftfreq(length, 0.01) - 10.5) < 3.5
    x[:, 1] += coupling * np.fft.irfft(-1j * inside * np.fft.rfft(x[:, 0]))
    return x


def partial_correlations(x):
    precision = np.linalg.inv(np.cov(x))
    return -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def edges(outcome, mode="row"):
    return {tuple(sorted(edge)) for edge in outcome.graph(mode).edges}
