"""Seeded random files: sound ones read back exactly, and damaged ones end in a clear error at worst."""

import gzip
import io
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.data.uci_files import tar_bytes, tgz_bytes, uci_text, uci_values, zip_bytes
from torchmgm import DataWarning, load

pytestmark = pytest.mark.filterwarnings("error", "ignore::torchmgm.DataWarning")

ROUNDS = 300
PIECES = [bytes([byte]) for byte in b' \t\n\r,;"#.-_019eE\0\xff'] + [
    b"",
    b"nan",
    b"1e999",
    "²".encode(),
    b"9" * 400,
]
TRIAL = uci_text(uci_values(0)).encode()
TEXTS = {
    "a.rd.000": TRIAL,
    "long.csv": b"subject,trial,channel,time,value\n"
    + b"".join(b"s,%d,C%d,%d,0.25\n" % cell for cell in np.ndindex(2, 2, 2)),
    "named.csv": b";0;0,5\nFz;1,5;2\nCz;-3;4,25\n",
    "bare.txt": b"1.5 2\n-3 4.25\n",
}
TRIALS = {
    "a.rd.000.gz": gzip.compress(TRIAL, mtime=0),
    "a.rd.001": uci_text(uci_values(1), number=1).encode(),
}
ARCHIVES = {"a.tar.gz": tgz_bytes(TRIALS), "a.zip": zip_bytes({"a.tar": tar_bytes(TRIALS)})}


def damage(content, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(content))
        stop = rng.choice([at, at + 1, at + 1, at + rng.randint(2, 30), len(content)])
        content = content[:at] + rng.choice(PIECES) + content[stop:]
    return content


def load_or_clear_error(folder):
    try:
        return load(folder)
    except ValueError as error:
        message = str(error)
    assert str(folder) in message
    assert "\n" not in message
    return None


@pytest.mark.parametrize("name", TEXTS)
def test_damaged_text_gives_finite_data_or_a_clear_error(write, name):
    rng = random.Random(0)
    results = [load_or_clear_error(write(name, damage(TEXTS[name], rng)).parent) for _ in range(ROUNDS)]
    loaded = [trials for trials in results if trials is not None]
    assert 0 < len(loaded) < ROUNDS
    assert all(trials.data.isfinite().all() for trials in loaded)


def test_a_damaged_trial_that_loads_holds_what_numpy_reads(write):
    rng, compared = random.Random(1), 0
    for _ in range(3 * ROUNDS):
        content = damage(TRIAL, rng)
        if trials := load_or_clear_error(write("a.rd.000", content).parent):
            lines = io.StringIO(content.decode("latin-1"), newline=None)
            values = [line.split()[3] for line in lines if line.strip() and line.strip()[0] != "#"]
            assert_array_equal(trials.data.flatten(), np.loadtxt(values))
            compared += 1
    assert compared > 20


@pytest.mark.parametrize("name", ARCHIVES)
def test_a_damaged_archive_gives_the_same_data_or_says_so(write, name):
    rng = random.Random(0)
    for _ in range(ROUNDS):
        with warnings.catch_warnings(record=True) as announced:
            warnings.simplefilter("always", DataWarning)
            trials = load_or_clear_error(write(name, damage(ARCHIVES[name], rng)).parent)
        assert trials is None or announced or np.array_equal(trials.data, [uci_values(0), uci_values(1)])


def test_uci_values_of_any_size_read_back_exactly(write):
    rng = np.random.default_rng(0)
    for _ in range(50):
        values = rng.normal(size=(3, rng.integers(1, 120))) * 10.0 ** rng.integers(-4, 12)
        expected = [[float(f"{value:.3f}") for value in row] for row in values]
        assert_array_equal(load(write("a.rd.000", uci_text(values))).data[0], expected)


def test_random_tables_read_back_exactly(write):
    rng, choose = np.random.default_rng(0), random.Random(0).choice
    for _ in range(100):
        n, p, q = rng.integers(1, 5, size=3)
        x = rng.normal(size=(n, p, q)) * 10.0 ** rng.integers(-9, 9)
        channels = ["a,b", 'c"d', "e;f", "NA"][:p]
        times = np.sort(rng.normal(size=q))
        index = pd.MultiIndex.from_product([range(n), channels, times], names=["epoch", "sensor", "time"])
        text = (
            pd.Series(x.ravel(), index, name="value")
            .sample(frac=1, random_state=rng)
            .to_csv(sep=choose(",;\t|"), decimal=choose(".,"), lineterminator=choose(["\n", "\r", "\r\n"]))
        )
        trials = load(write("a.csv", text.encode(choose(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]))))
        assert_array_equal(trials.data, x)
        assert trials.names == (tuple(channels), tuple(times))
