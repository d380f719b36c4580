"""Time and memory of each reader at the usual size and at ten times that, and UCI against pandas.

    TORCHMGM_DATA=path/to/data python scripts/benchmarks/readers.py

The usual size is the paper's 10 trials of 64 × 256. Time is the best of several runs, in CPU seconds.
Memory is the peak that tracemalloc sees, which leaves out the buffers of pandas' C parser.
"""

import argparse
import gzip
import tarfile
import tempfile
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import scipy.io
import torch
from harness import uci_archive

import torchmgm

CHANNELS = [f"E{number}" for number in range(64)]


def write_uci(x: np.ndarray, folder: Path) -> Path:
    with tarfile.open(folder / "trials.tar.gz", "w:gz", compresslevel=1) as archive:
        for number, matrix in enumerate(x):
            lines = ["# s.rd", "# 120 trials, 64 chans", "# 3.906000 msecs uV", f"# S1 obj , trial {number}"]
            for index, (name, row) in enumerate(zip(CHANNELS, matrix, strict=True)):
                lines.append(f"# {name} chan {index}")
                lines += [f"{number} {name} {sample} {value:.3f}" for sample, value in enumerate(row)]
            (folder / "trial").write_bytes(gzip.compress("\n".join(lines).encode() + b"\n", 1))
            archive.add(folder / "trial", f"s.rd.{number:03}.gz")
    return folder / "trials.tar.gz"


def write_long_table(x: np.ndarray, folder: Path) -> Path:
    axes = [range(len(x)), CHANNELS, range(x.shape[2])]
    index = pd.MultiIndex.from_product(axes, names=["trial", "channel", "time"])
    pd.Series(x.ravel(), index, name="value").to_csv(folder / "long.csv")
    return folder / "long.csv"


def write_wide_table(x: np.ndarray, folder: Path) -> Path:
    index = pd.MultiIndex.from_product([range(len(x)), range(x.shape[2])], names=["epoch", "time"])
    pd.DataFrame(np.concatenate(x.swapaxes(1, 2)), index, CHANNELS).to_csv(folder / "wide.csv")
    return folder / "wide.csv"


def write_matrices(x: np.ndarray, folder: Path) -> Path:
    for number, matrix in enumerate(x):
        pd.DataFrame(matrix, CHANNELS).to_csv(folder / f"{number}.csv")
    return folder


def write_fif(x: np.ndarray, folder: Path) -> Path:
    mne.EpochsArray(x, mne.create_info(CHANNELS, 256, "eeg")).save(folder / "x-epo.fif", fmt="double")
    return folder / "x-epo.fif"


def write_mat(x: np.ndarray, folder: Path) -> Path:
    scipy.io.savemat(folder / "x.mat", {"x": x})
    return folder / "x.mat"


def write_npy(x: np.ndarray, folder: Path) -> Path:
    np.save(folder / "x.npy", x)
    return folder / "x.npy"


WRITERS = {
    "UCI archive": write_uci,
    "Long CSV": write_long_table,
    "Wide CSV": write_wide_table,
    "Folder of CSV matrices": write_matrices,
    ".fif epochs": write_fif,
    ".mat (v5)": write_mat,
    ".npy": write_npy,
}


def seconds(call: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(call, "gc.enable()", time.process_time, repeats, number=1))


def peak_megabytes(call: Callable[[], object]) -> float:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report_scaling(repeats: int) -> None:
    print("| Source | 10 trials | 100 trials | Ratio | Memory, 10 | Memory, 100 |", "|" + " --- |" * 6, sep="\n")
    for name, write in WRITERS.items():
        times, peaks = [], []
        for n in (10, 100):
            x = np.random.default_rng(0).normal(scale=10, size=(n, 64, 256)).round(3)
            with tempfile.TemporaryDirectory() as folder:
                read = partial(torchmgm.load, write(x, Path(folder)))
                np.testing.assert_array_equal(read().data, x)
                times.append(seconds(read, repeats))
                peaks.append(peak_megabytes(read))
        print(
            f"| {name} | {1e3 * times[0]:.1f} ms | {1e3 * times[1]:.1f} ms | {times[1] / times[0]:.1f} "
            f"| {peaks[0]:.1f} MB | {peaks[1]:.1f} MB |"
        )


def report_uci_against_pandas(archive: Path, repeats: int) -> None:
    """Both read the same trial files. pandas only parses them; it neither checks nor stacks."""
    with tempfile.TemporaryDirectory() as name, tarfile.open(archive) as outer:
        folder = Path(name)
        for member in filter(tarfile.TarInfo.isfile, outer):
            with tarfile.open(fileobj=outer.extractfile(member)) as inner:
                for trial in filter(tarfile.TarInfo.isfile, inner):
                    (folder / Path(trial.name).name).write_bytes(inner.extractfile(trial).read())
        files = sorted(folder.iterdir())

        def read_with_pandas() -> list[pd.DataFrame]:
            return [pd.read_csv(file, sep=" ", comment="#", header=None) for file in files]

        # In turns, so that a busy spell on the machine slows both.
        calls = (partial(torchmgm.load, folder), read_with_pandas)
        ours, theirs = np.min([[seconds(call, 1) for call in calls] for _ in range(repeats)], axis=0)
    print(f"{len(files)} UCI trials: {ours:.3f} s, pandas.read_csv {theirs:.3f} s, ratio {ours / theirs:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", torchmgm.DataWarning)
    mne.set_log_level("error")
    torch.set_num_threads(1)  # a waiting thread would count as CPU time
    report_scaling(repeats)
    report_uci_against_pandas(uci_archive(), repeats)


if __name__ == "__main__":
    main()
