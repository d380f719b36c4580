"""A 30-penalty GEMINI path on the EEG rows against R's glasso, at several of glasso's thresholds."""

import tempfile
from pathlib import Path

import numpy as np
from harness import in_own_process, in_process, paper_eeg, report, timed


def run_torchmgm(folder: str) -> None:
    import torchmgm

    x, lams = np.load(Path(folder, "x.npy")), np.fromfile(Path(folder, "lams"))
    torchmgm.path(x[:, :3, :3], method="gemini")
    seconds, path = timed(lambda: torchmgm.path(x, "row", lams, method="gemini", scale="center"))
    report(seconds=seconds)
    scales = (x - x.mean(0)).std((0, 2))
    precisions = [path._solutions.precision(step).numpy() * np.outer(scales, scales) for step in range(len(path))]
    np.stack(precisions).tofile(Path(folder, "answer"))


def violation(correlation: np.ndarray, precision: np.ndarray, lam: float) -> float:
    precision = (precision + precision.T) / 2
    excess, bound = np.linalg.inv(precision) - correlation, lam * ~np.eye(len(precision), dtype=bool)
    return np.where(precision == 0, np.maximum(abs(excess) - lam, 0), abs(excess - bound * np.sign(precision))).max()


def main() -> None:
    x = paper_eeg()
    correlation = np.corrcoef(np.hstack(x - x.mean(0)))
    correlation = (correlation + correlation.T) / 2
    lams = abs(correlation - np.eye(64)).max() * np.geomspace(1, 0.01, 30)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "x.npy"), x)
        correlation.tofile(Path(folder, "gram"))
        lams.tofile(Path(folder, "lams"))

        def show(name: str, seconds: float) -> None:
            path = np.fromfile(Path(folder, "answer")).reshape(-1, 64, 64)
            worst = max(violation(correlation, precision, lam) for precision, lam in zip(path, lams, strict=True))
            print(f"{name:24}{seconds:7.3f} s, {seconds / ours:5.1f} times ours, KKT violation {worst:.0e}", flush=True)

        ours = in_own_process(__file__, run_torchmgm, folder)["seconds"]
        show("torchmgm", ours)
        for threshold in ("1e-4", "1e-6", "1e-8"):
            command = ["Rscript", Path(__file__).parent / "peers" / "paths.R", folder, "glasso", threshold]
            show(f"glasso, thr = {threshold}", in_process(command)["seconds"])


if __name__ == "__main__":
    main()
