"""The same made-up trials, written for every reader that can hold them."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import scipy.io

import torchmgm

RATE = 100


@dataclass
class Sample:
    """Trials that start at 0 s. They may differ in length."""

    rows: tuple = ("Fz", "Cz", "Pz")
    lengths: tuple = (20, 20, 20, 20)
    kinds: tuple | None = None
    conditions: tuple = ("go", "go", "go", "go")
    runs: list = field(init=False)

    def __post_init__(self):
        rng = np.random.default_rng(0)
        self.runs = [rng.normal(size=(len(self.rows), length)).astype("f4").astype("f8") for length in self.lengths]
        self.kinds = self.kinds or ("eeg",) * len(self.rows)

    def frames(self):
        return [pd.DataFrame(run, list(self.rows), times(run)).rename_axis(columns="time (s)") for run in self.runs]

    def wide(self):
        parts = [frame.T.reset_index() for frame in self.frames()]
        labelled = [part.assign(epoch=at, condition=self.conditions[at]) for at, part in enumerate(parts)]
        return pd.concat(labelled, ignore_index=True)

    def long(self):
        table = self.wide().melt(["epoch", "condition", "time (s)"], var_name="channel")
        return table.assign(ch_type=table["channel"].map(dict(zip(self.rows, self.kinds, strict=True))))

    def info(self):
        return pytest.importorskip("mne").create_info(list(self.rows), RATE, list(self.kinds))

    def raws(self):
        return [pytest.importorskip("mne").io.RawArray(run, self.info(), verbose="error") for run in self.runs]

    def epochs(self):
        codes = {name: code for code, name in enumerate(dict.fromkeys(self.conditions), 1)}
        events = np.array([(100 * at, 0, codes[name]) for at, name in enumerate(self.conditions)])
        return pytest.importorskip("mne").EpochsArray(self.runs, self.info(), events, event_id=codes, verbose="error")


def times(run):
    return np.arange(run.shape[1]) / RATE


def cells(items):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def saved(write, path, **options):
    write(path, **options)
    return path


def folder_of(items, folder, write):
    for index, item in enumerate(items):
        write(item, folder / str(index))
    return folder


def fieldtrip(sample, folder):
    pytest.importorskip("pymatreader")
    data = {"label": cells(sample.rows), "fsample": float(RATE), "trial": cells(sample.runs)}
    data |= {
        "time": cells(list(map(times, sample.runs))),
        "hdr": {"label": cells(sample.rows), "chantype": cells(sample.kinds)},
    }
    scipy.io.savemat(folder / "a.mat", {"data": data})
    return folder / "a.mat"


def xarrays(sample):
    return [
        pytest.importorskip("xarray").DataArray(
            run.T,
            {"time": ("time", times(run), {"units": "s"}), "channel": list(sample.rows)}
            | {"ch_type": ("channel", list(sample.kinds)), "condition": condition},
            ("time", "channel"),
        )
        for run, condition in zip(sample.runs, sample.conditions, strict=True)
    ]


def workbook(sample, folder):
    pytest.importorskip("openpyxl")
    return saved(sample.wide().set_index(["condition", "epoch", "time (s)"]).to_excel, folder / "a.xlsx")


def parquet(sample, folder):
    pytest.importorskip("pyarrow")
    return saved(sample.long().to_parquet, folder / "a.parquet")


# Each reader's writer, and what the format can state or hold.
SOURCES = {
    "long frame": (lambda sample, _: sample.long(), "kinds conditions lengths"),
    "long csv": (lambda sample, at: saved(sample.long().to_csv, at / "a.csv"), "kinds conditions lengths"),
    "long parquet": (parquet, "kinds conditions lengths"),
    "wide frame": (lambda sample, _: sample.wide(), "conditions lengths"),
    "wide tsv": (lambda sample, at: saved(sample.wide().to_csv, at / "a.tsv", sep="\t"), "conditions lengths"),
    "wide xlsx": (workbook, "conditions lengths"),
    "wide polars": (
        lambda sample, _: pytest.importorskip("polars").DataFrame(sample.wide().to_dict("list")),
        "conditions lengths",
    ),
    "folder of matrices": (
        lambda sample, at: folder_of(
            sample.frames(), at, lambda frame, stem: frame.to_csv(f"{stem}.csv", index_label="time (s)")
        ),
        "lengths",
    ),
    "list of frames": (lambda sample, _: sample.frames(), "lengths"),
    "list of xarrays": (lambda sample, _: xarrays(sample), "kinds conditions lengths"),
    "xarray": (
        lambda sample, _: pytest.importorskip("xarray").concat(xarrays(sample), "trial", coords=["condition"]).T,
        "kinds conditions",
    ),
    "Epochs": (lambda sample, _: sample.epochs(), "kinds conditions"),
    "fif": (lambda sample, at: saved(sample.epochs().save, at / "a-epo.fif"), "kinds conditions"),
    "list of Raws": (lambda sample, _: sample.raws(), "kinds lengths"),
    "folder of recordings": (
        lambda sample, at: folder_of(sample.raws(), at, lambda raw, stem: raw.save(f"{stem}_raw.fif")),
        "kinds lengths",
    ),
    "FieldTrip": (fieldtrip, "kinds lengths"),
}


def readers(need=""):
    """Runs a test against every reader whose format has ``need``, through the ``read`` fixture."""
    return pytest.mark.parametrize("reader", [name for name, (_, has) in SOURCES.items() if need in has])


def load_as(reader, sample, folder, **options):
    return torchmgm.load(SOURCES[reader][0](sample, folder), **options)
