"""``torchmgm demo``."""

import logging
import shlex
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pytorch_lightning as pl
from pytorch_lightning.loggers import TensorBoardLogger

from torchmgm._training import MatrixNormalDataModule, MatrixNSModule
from torchmgm.callbacks import GraphLogger, SupportPathLogger
from torchmgm.metrics import recovery

_SAMPLES, _NODES = 100, 30
_LAM = 0.05  # about √(2 log p / nq), the size of the largest correlation that noise gives a node
_GRAPHS = {"row": "band", "col": "hub"}


def run(out: Path = Path("torchmgm-demo"), lam: float = _LAM, seed: int = 0) -> None:
    data = MatrixNormalDataModule(_SAMPLES, _NODES, _NODES, _GRAPHS["row"], _GRAPHS["col"], seed=seed, batch_size=5)
    model, out = MatrixNSModule(lam), out.expanduser()
    logger = TensorBoardLogger(out, name="", version=_claim_folder(out))
    print(f"Simulated {_SAMPLES} matrices of {_NODES} × {_NODES}. Training at lam={lam:g}...", flush=True)
    with _quiet_lightning():
        trainer = pl.Trainer(
            accelerator="cpu",
            max_epochs=200,
            logger=logger,
            log_every_n_steps=1,
            callbacks=[SupportPathLogger(), GraphLogger()],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(model, data)
        except SystemExit:  # how Lightning answers Ctrl-C
            raise KeyboardInterrupt from None

    result = model.result()
    print(f"\n{'graph':<10} {'true edges':>10} {'found':>6} {'TPR':>6} {'FPR':>6} {'F1':>6}")
    for mode, kind in _GRAPHS.items():
        found, truth = result.adjacency(mode), data.true_adjacency(mode)
        rates = recovery(found, truth)
        counts = f"{int(truth.sum()) // 2:>10} {int(found.sum()) // 2:>6}"
        print(f"{f'{mode} ({kind})':<10} {counts} {rates.tpr:>6.3f} {rates.fpr:>6.3f} {rates.f1:>6.3f}")
    print(f"\nThe run is in {logger.log_dir}. To see it:\n  tensorboard --logdir {shlex.quote(str(out))}")


def _claim_folder(out: Path) -> str:
    """Make the first free run folder, which no other run can then take."""
    if out.exists() and not out.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {out} is a file")
    out.mkdir(parents=True, exist_ok=True)
    number = 0
    while True:
        try:
            (out / f"version_{number}").mkdir()
        except FileExistsError:
            number += 1
        else:
            return f"version_{number}"


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide its banners, and its advice on workers and GPUs, which a run this small does not need."""
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        logging.disable(logging.NOTSET)
