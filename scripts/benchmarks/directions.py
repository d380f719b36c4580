"""What finding the lost directions adds to the default's time: ``fit(x)`` against ``fit(x, latent=0)``."""

import warnings
from functools import partial

import numpy as np
from harness import data_path, paper_eeg, timed

import torchmgm


def referenced(x: np.ndarray) -> np.ndarray:
    return x - x.mean(1, keepdims=True)


def main() -> None:
    warnings.simplefilter("ignore")
    small, large = (torchmgm.simulate(*shape, "band", "ar1").data.numpy() for shape in ((30, 48, 100), (300, 64, 500)))
    cases = {
        "Clean 30 × 48 × 100": (small, None),
        "The same, average reference": (referenced(small), None),
        "300 × 64 × 500, average reference, rows": (referenced(large), "row"),
        "The paper's EEG, average reference": (referenced(paper_eeg()), None),
        "The same, rows": (referenced(paper_eeg()), "row"),
        "One eegmat recording, 19 × 3,750": (np.load(data_path("eegmat/eegmat.npz"))["x"][0, :1], None),
    }
    print("| Data | `latent=0` | `fit(x)` | Ratio |", "|" + " --- |" * 4, sep="\n")
    for name, (x, modes) in cases.items():
        torchmgm.fit(x, modes=modes)  # a first call may compile
        plain, auto = (timed(partial(torchmgm.fit, x, modes=modes, latent=each), 1)[0] for each in (0, "auto"))
        print(f"| {name} | {1e3 * plain:.0f} ms | {1e3 * auto:.0f} ms | {auto / plain:.1f} |")


if __name__ == "__main__":
    main()
