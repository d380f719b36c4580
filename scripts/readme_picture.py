"""Draw the README's picture from simulated trials: ``python scripts/readme_picture.py [FILE]``."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy.spatial import distance_matrix

import torchmgm
from torchmgm import metrics, plot
from torchmgm.plot._electrodes import standard_place

ROWS = [
    "Fp1 Fp2",
    "F7 F3 Fz F4 F8",
    "FC5 FC1 FC2 FC6",
    "T7 C3 Cz C4 T8",
    "CP5 CP1 CP2 CP6",
    "P7 P3 Pz P4 P8",
    "O1 Oz O2",
]
ELECTRODES = " ".join(ROWS).split()
TRIALS, TIMES = 20, 60


def neighbours_precision() -> np.ndarray:
    """Each electrode depends on those close to it."""
    places = np.array([standard_place(name) for name in ELECTRODES])
    near = (distance_matrix(places, places) < 0.37) & ~np.eye(len(places), dtype=bool)
    return 1.1 * np.linalg.eigvalsh(near)[-1] * np.eye(len(near)) - near


def rhythm_precision() -> np.ndarray:
    """A damped oscillation: each time depends on the two before it."""
    innovations = np.eye(TIMES) - 1.4 * np.eye(TIMES, k=-1) + 0.7 * np.eye(TIMES, k=-2)
    return innovations.T @ innovations


def main(target: Path) -> None:
    drawn = torchmgm.simulate(
        TRIALS, len(ELECTRODES), TIMES, row=neighbours_precision(), col=rhythm_precision(), seed=0
    )
    result = torchmgm.fit(torchmgm.Trials(drawn.data, [ELECTRODES]))
    scores = [metrics.f1(result.adjacency(mode), drawn.true_adjacency(mode)) for mode in ("row", "col")]

    figure, (trial, head, times) = plt.subplots(1, 3, figsize=(12, 4), width_ratios=(3, 4, 3.4), layout="constrained")
    trial.plot(
        (drawn.data[0].T / drawn.data.std()).numpy() / 2.5 - np.arange(len(ELECTRODES)), color="0.3", linewidth=0.6
    )
    trial.set_yticks(-np.arange(len(ELECTRODES)), ELECTRODES, fontsize=7)
    trial.set(title=f"One of {TRIALS} simulated trials", xlabel="time", xmargin=0, ymargin=0.02)
    plot.scalp(result.graph("row"), head).set_title(f"Estimated electrode graph (F1 {scores[0]:.2f})")
    plot.timeline(result.graph("col"), times).set_title(f"Estimated time graph (F1 {scores[1]:.2f})")
    figure.savefig(target, dpi=120)
    Image.open(target).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(target, optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs" / "images" / "readme.png")
