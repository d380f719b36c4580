"""MatrixNSModule against scikit-learn on the paper's EEG, and its peak memory on streamed data."""

import logging
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import (
    in_own_process,
    kkt_violation,
    paper_eeg,
    report,
    scikit_learn_paths,
    standardised_design,
    timed,
)

LAM = 0.1


def train(data: Any) -> Any:
    import pytorch_lightning as pl

    from torchmgm import MatrixNSModule

    logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    model = MatrixNSModule(LAM)
    quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    pl.Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, **quiet).fit(model, data)
    return model


def problems(file: str) -> list[tuple[np.ndarray, np.ndarray]]:
    designs = [np.asfortranarray(standardised_design(np.load(file), mode)) for mode in (0, 1)]
    return [(design, design.T @ design / len(design)) for design in designs]


def worst_violation(file: str, coefs: list[np.ndarray]) -> float:
    return max(kkt_violation(gram, coef, LAM) for (_, gram), coef in zip(problems(file), coefs, strict=True))


def run_module(file: str, batch_size: str) -> None:
    from torchmgm import TensorDataModule

    data = TensorDataModule(np.load(file), int(batch_size))
    seconds, model = timed(lambda: train(data), 4)
    report(seconds=seconds, kkt=worst_violation(file, [model.coef(mode).numpy() for mode in (0, 1)]))


def run_scikit_learn(file: str) -> None:
    ready = problems(file)
    seconds, coefs = timed(lambda: [scikit_learn_paths(design, gram, [LAM])[0] for design, gram in ready], 4)
    report(seconds=seconds, kkt=worst_violation(file, coefs))


def run_stream(count: str) -> None:
    import torch

    class Stream:
        """Batches of 64 × 256 samples that are made as they are read, the same in every pass."""

        def __iter__(self) -> Iterator[torch.Tensor]:
            generator = torch.Generator().manual_seed(0)
            for _ in range(int(count) // 50):
                noise = torch.randn(50, 64, 256, generator=generator)
                yield noise + 0.5 * noise.roll(1, 1)

    report(edges=int(train(Stream()).adjacency().sum()) // 2)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "eeg.npy")
        np.save(file, paper_eeg())
        peer = in_own_process(__file__, run_scikit_learn, file)
        print(f"scikit-learn: {peer['seconds']:.3f} s, KKT violation {peer['kkt']:.0e}")
        for batch_size in (10, 3, 1):
            run = in_own_process(__file__, run_module, file, batch_size)
            ratio = run["seconds"] / peer["seconds"]
            print(f"batches of {batch_size:2}: {run['seconds']:.3f} s ({ratio:.2f} of that), KKT {run['kkt']:.0e}")
    for count in (1000, 10_000):
        run = in_own_process(__file__, run_stream, count)
        size = count * 64 * 256 * 4 / 2**20
        print(f"streaming n = {count:6} ({size:.0f} MiB): peak {run['peak']:.0f} MiB, {run['edges']} row edges")


if __name__ == "__main__":
    main()
