"""What the benchmarks share. It needs only numpy, so that a peer's own environment can import it.

Thread pools that spin in one process distort each other's timings, so each contender gets a process.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1]))
from real_data import data_path, paper_eeg, uci_archive  # noqa: F401  (for the benchmarks)


def timed(work: Callable[[], Any], seconds: float = 2.0) -> tuple[float, Any]:
    """The median time of warm calls over about ``seconds``, and the outcome. Slow work runs only once."""
    times: list[float] = []
    while not times or sum(times[1:]) < seconds:
        outcome = None  # free the last one first, or it would count towards the peak
        start = time.perf_counter()
        outcome = work()
        times.append(time.perf_counter() - start)
        if len(times) == 1 and times[0] > 4 * seconds:
            return times[0], outcome
    return statistics.median(times[1:]), outcome


def peak_mib() -> float:
    """This process's peak resident memory, on Linux."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024


def report(**figures: Any) -> None:
    print(json.dumps({"peak": peak_mib()} | figures))


def in_process(command: Sequence[object], **environment: str) -> dict[str, Any]:
    """What a contender reported on its last line."""
    run = subprocess.run([*map(str, command)], capture_output=True, text=True, env=os.environ | environment)
    if run.returncode:
        raise SystemExit(f"{command} failed:\n{run.stderr}")
    return json.loads(run.stdout.splitlines()[-1])


def in_own_process(
    script: str, function: Callable[..., None], *arguments: object, **environment: str
) -> dict[str, Any]:
    """Run one of a benchmark's functions, with string arguments, in a fresh interpreter."""
    program = f"import sys; from {Path(script).stem} import {function.__name__} as run; run(*sys.argv[1:])"
    return in_process([sys.executable, "-c", program, *arguments], PYTHONPATH=str(Path(script).parent), **environment)


def standardised_design(x: np.ndarray, mode: int) -> np.ndarray:
    """Observations by nodes."""
    return np.moveaxis((x - x.mean(0)) / x.std(0), mode + 1, -1).reshape(-1, x.shape[mode + 1])


def kkt_violation(gram: np.ndarray, coef: np.ndarray, lam: float) -> float:
    """One yardstick for every contender, for a Gram matrix with a unit diagonal."""
    pull = gram - coef @ gram
    breach = np.where(coef == 0, np.maximum(abs(pull) - lam, 0), abs(pull - lam * np.sign(coef)))
    return float((breach * ~np.eye(len(gram), dtype=bool)).max())


def scikit_learn_paths(design: np.ndarray, gram: np.ndarray, lams: Sequence[float]) -> np.ndarray:
    """``(steps, p, p)``, by ``lasso_path`` for each node with a precomputed Gram matrix."""
    from sklearn.linear_model import lasso_path

    coefs, products = np.zeros((len(lams), *gram.shape)), gram * len(design)
    for node in range(len(gram)):
        others = np.delete(np.arange(len(gram)), node)
        coefs[:, node, others] = lasso_path(
            design[:, 1:],  # only its shape is read, so the peer is spared a copy
            design[:, node],
            alphas=lams,
            precompute=products[np.ix_(others, others)],
            Xy=products[node, others],
            tol=1e-6,
            max_iter=100_000,
            check_input=False,
        )[1].T
    return coefs
