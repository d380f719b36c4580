import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.data.uci_files import CHANNELS, uci_text, uci_values
from torchmgm import DataWarning, load

pytestmark = pytest.mark.filterwarnings("error")

VALUES = uci_values(0)
TEXT = uci_text(VALUES)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.rstrip(),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", " \n\n"),
        TEXT.replace(" ", "\t"),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        gzip.compress(TEXT.encode()),
    ],
    ids=["plain", "no last newline", "crlf", "cr", "blank lines", "tabs", "bom", "utf-16", "gzip"],
)
def test_a_trial_reads_the_same_however_it_was_saved_or_named(write, content):
    trials = load(write("renamed", content))
    assert_array_equal(trials.data, VALUES[None])
    assert trials.names == (CHANNELS, (0, 1, 2, 3, 4))


def test_trials_are_ordered_by_subject_condition_and_number(write, tmp_path):
    keys = [("a", "S1 obj", 2), ("a", "S1 obj", 10), ("a", "S2 match", 1), ("b", "S1 obj", 2)]
    for seed, key in enumerate(keys):
        write(f"{9 - seed}.rd.000", uci_text(uci_values(seed), *key))
    with pytest.warns(DataWarning, match="pooling 2 subjects"), pytest.warns(match="pooling 2 conditions"):
        assert_array_equal(load(tmp_path).data, [uci_values(seed) for seed in range(4)])
    assert_array_equal(load(tmp_path, "A", " s1  OBJ").data, [uci_values(0), uci_values(1)])
    with pytest.raises(ValueError, match="no subject 'c'; it has a, b"):
        load(tmp_path, "c")
    with pytest.raises(ValueError, match=r"subject b of .* no condition 'S2 match'; it has S1 obj"):
        load(tmp_path, "b", "S2 match")


def test_trials_line_up_by_channel_name(write, tmp_path):
    write("a.rd.000", TEXT)
    write("a.rd.001", uci_text(uci_values(1)[::-1], number=1, channels=("NA", "ND", "Fp1")))
    assert_array_equal(load(tmp_path).data, [VALUES, uci_values(1)])


def test_other_subjects_bodies_are_not_parsed(write, tmp_path):
    write("a.rd.000", TEXT)
    write("b.rd.000", uci_text(VALUES, "other") + "rubbish\n")
    assert len(load(tmp_path, "co2c01")) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty trials"),
        (gzip.compress(b""), "empty trials"),
        (uci_text([], number=1), "empty trials"),
        (uci_text(VALUES, condition="S1 obj err", number=1), "trials marked err"),
        (TEXT, "second copies"),
    ],
    ids=["no bytes", "empty gzip", "header only", "err", "copy"],
)
def test_skipped_trials_are_named(write, tmp_path, content, message):
    write("co2c01.rd.000", TEXT)
    write("co2c01.rd.001", content)
    with pytest.warns(DataWarning, match=rf"skipped {message}.*co2c01\.rd\.001"):
        assert_array_equal(load(tmp_path, "co2c01", "S1 obj").data, VALUES[None])


LINES = TEXT.splitlines(keepends=True)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (LINES[:6] + LINES[7:], "line 7: expected a finite value for sample 1 of channel FP1"),
        (LINES[:7] + LINES[6:], "line 8: expected"),
        ([*LINES[:6], "0 FP1 1 nan\n", *LINES[7:]], "line 7: expected a finite"),
        ([*LINES[:6], "0 nd 1 1.000\n", *LINES[7:]], "line 7: expected"),
        (LINES[:-1], "channel NA has 4 of 5 samples"),
        (LINES[:-6], "has 2 channels, but its header says 3"),
        (LINES[:-6] + LINES[4:10], "channel FP1 twice"),
        ([TEXT[:-2]], "truncated in the last value"),
        (LINES[4:], "lacks a UCI header"),
    ],
)
def test_damage_is_reported_with_file_and_place(write, lines, message):
    with pytest.raises(ValueError, match=rf"a\.rd\.000.*{message}"):
        load(write("a.rd.000", "".join(lines)))


def test_real_trials_equal_what_numpy_reads(data_dir):
    files = sorted((data_dir / "uci_odd").iterdir())
    assert len(files) == 7
    for file in files:
        assert_array_equal(load(file).data[0], np.loadtxt(file, usecols=3).reshape(64, 256))


def test_the_published_csv_trials_equal_the_archives(data_dir, uci_archive, eeg):
    table = load(data_dir / "uci_csv", subject="co2c0000337")
    assert eeg.data.shape == (10, 64, 256)
    assert table.names == eeg.names
    assert_array_equal(table.data, eeg.data[:3])
    other = {"subject": "co2a0000364", "condition": "S2 nomatch"}
    assert_array_equal(load(data_dir / "uci_csv", **other).data, load(uci_archive, **other).data[:1])


def test_the_whole_small_set_loads(uci_archive):
    with pytest.warns(DataWarning, match="pooling"):
        assert load(uci_archive).data.shape == (60, 64, 256)
