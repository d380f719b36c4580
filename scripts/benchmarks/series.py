"""Long series against one Gram product and scikit-learn's GraphicalLassoCV; and small fits on busy cores."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from harness import in_own_process, peak_mib, report, timed

SHAPES = ["300x64x500", "100x128x1000", "40x64x10000"]
BOTH_GRAPHS = "40x64x2560"


def recording(shape: str, dtype: str) -> np.ndarray:
    """A chain of nodes with an ARMA spectrum, made a sample at a time so that the peak memory is the array's."""
    from scipy.signal import lfilter

    rng, x = np.random.default_rng(0), np.empty([*map(int, shape.split("x"))], dtype)
    for sample in x:
        chain = lfilter([1], [1, -0.4], rng.standard_normal(sample.shape), axis=0)
        sample[:] = lfilter([1, 0.5], [1, -1.3, 0.4], chain)
    return x


def run_rows(shape: str, dtype: str) -> None:
    import torch

    import torchmgm

    torchmgm.fit(recording("4x8x2000", dtype), modes="row")
    x = torch.from_numpy(recording(shape, dtype))
    before = peak_mib()
    seconds, result = timed(lambda: torchmgm.fit(x, modes="row"))
    extra = peak_mib() - before
    f1 = torchmgm.metrics.f1(result.adjacency(), abs(np.subtract.outer(*[np.arange(x.shape[1])] * 2)) == 1)
    report(seconds=seconds, extra=extra, f1=f1, product=timed(lambda: (x @ x.mT).sum(0))[0])


def run_scikit_learn(shape: str) -> None:
    from sklearn.covariance import GraphicalLassoCV

    design = np.hstack(recording(shape, "float64")).T
    design /= design.std(0)
    warnings.simplefilter("ignore")
    report(seconds=timed(lambda: GraphicalLassoCV().fit(design), 0.25)[0])


def run_both_graphs(whiten: str) -> None:
    import torchmgm

    x = recording(BOTH_GRAPHS, "float64")
    torchmgm.fit(x[:4, :8, :1100])
    report(seconds=timed(lambda: torchmgm.fit(x, whiten=whiten == "dense" or None), 1)[0])


def run_small() -> None:
    import torchmgm

    x = torchmgm.simulate(20, 50, 50).data
    works = {"path": lambda: torchmgm.path(x), "fit": lambda: torchmgm.fit(x), "lam": lambda: torchmgm.fit(x, 0.1)}
    for work in works.values():  # a first call may compile
        work()
    report(**{name: timed(work, 1)[0] for name, work in works.items()})


def on_busy_cores() -> dict[str, float]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    spinners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(cores)]
    try:
        return in_own_process(__file__, run_small)
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def main(parts: list[str]) -> None:
    for shape in SHAPES if "rows" in parts else ():
        for dtype in ("float32", "float64"):
            run = in_own_process(__file__, run_rows, shape, dtype)
            print(
                f"{shape:13}{dtype}: fit {run['seconds']:6.3f} s, {run['seconds'] / run['product']:4.1f} Gram "
                f"products, {run['extra']:4.0f} MiB beyond the samples, F1 {run['f1']:.2f}",
                flush=True,
            )
        if "peer" in parts:
            peer = in_own_process(__file__, run_scikit_learn, shape)["seconds"]
            print(f"{shape:13}GraphicalLassoCV {peer:6.1f} s, {peer / run['seconds']:.0f} times ours", flush=True)
    if "both" in parts:
        ours, dense = (in_own_process(__file__, run_both_graphs, whiten)["seconds"] for whiten in ("auto", "dense"))
        print(f"{BOTH_GRAPHS}, both graphs: {ours:.1f} s; with whiten=True {dense:.1f} s, {dense / ours:.1f} times")
    if "busy" in parts:
        idle, busy = in_own_process(__file__, run_small), on_busy_cores()
        for name in ("path", "fit", "lam"):
            print(f"20x50x50 {name:5}{1e3 * idle[name]:6.1f} ms, {busy[name] / idle[name]:.1f} times on busy cores")


if __name__ == "__main__":
    known = ["rows", "peer", "both", "busy"]
    if not {*sys.argv[1:]} <= {*known}:
        raise SystemExit(f"usage: {Path(__file__).name} [{'] ['.join(known)}]")
    main(sys.argv[1:] or known)
