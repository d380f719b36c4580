"""Each rule of loading, against every reader to which it applies."""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.data.sources import RATE, Sample, load_as, readers
from torchmgm import DataWarning

pytestmark = pytest.mark.filterwarnings("error::torchmgm.DataWarning")

ELECTRODES = ("Fz", "Cz", "Pz")


@pytest.fixture
def read(reader, tmp_path):
    return partial(load_as, reader, folder=tmp_path)


def assert_holds(trials, sample, rows=ELECTRODES, samples=range(4), columns=slice(None)):
    assert sorted(trials.names[0]) == sorted(rows)
    order = [sample.rows.index(name) for name in trials.names[0]]
    for run, index in zip(trials.runs, samples, strict=True):
        assert_allclose(run, sample.runs[index][order, columns], rtol=1e-14)


@readers()
def test_values_times_and_rate_come_back(read):
    trials = read(sample := Sample())
    assert_holds(trials, sample)
    assert trials.names[1] == tuple(np.arange(20) / RATE)
    assert trials.sfreq == RATE


@readers("kinds")
def test_stated_types_decide_what_is_a_node(read):
    sample = Sample(("Fz", "above", "Cz", "Pz", "port", "coil"), kinds=("eeg", "eog", "eeg", "eeg", "stim", "ref_meg"))
    with pytest.warns(DataWarning, match=r"left out (?=.*above \(eog\))(?=.*port \(stim\))(?=.*coil \(ref_meg\))"):
        assert_holds(read(sample), sample)


@readers()
def test_names_decide_where_types_do_not(read):
    extras = ("Trigger", "VEOG", "GSR1", "Accel X", "Sample Index", "Mean")
    sample = Sample((*ELECTRODES, *extras))
    with pytest.warns(DataWarning, match="left out " + "".join(f"(?=.*{name})" for name in extras)):
        assert_holds(read(sample), sample)


@readers()
def test_channels_beats_detection_and_sets_the_order(read):
    trials = read(sample := Sample((*ELECTRODES, "VEOG")), channels=["veog", "Fz"])
    assert trials.names[0] == ("VEOG", "Fz")
    assert_holds(trials, sample, ("VEOG", "Fz"))


@readers()
def test_identifiers_stay_text(read):
    sample = Sample(("01", "02", "10"))
    assert_holds(read(sample, channels=["01", 2]), sample, ("01", "02"))


@readers("conditions")
def test_conditions_match_by_tag(read):
    sample = Sample(conditions=("go", "go/late", "late/go", "nogo"))
    trials = read(sample, condition="go")
    assert_holds(trials, sample, samples=range(3))
    assert trials.conditions == sample.conditions[:3]


@readers("conditions")
def test_pooled_conditions_are_announced(read):
    with pytest.warns(DataWarning, match=r"pooling 2 conditions \(go, stop\)"):
        assert read(Sample(conditions=("go", "go", "stop", "stop"))).conditions == ("go", "go", "stop", "stop")


@readers()
def test_a_missing_value_is_an_error_unless_it_is_left_out(read, tmp_path):
    sample = Sample()
    sample.runs[1][2, 15] = np.nan
    for index, options in enumerate([{}, {"channels": ["Fz", "Cz"]}, {"window": (0, 0.1)}]):
        (folder := tmp_path / f"try{index}").mkdir()
        if options:
            trials = read(sample, folder=folder, **options)
            assert_holds(trials, sample, options.get("channels", ELECTRODES), columns=slice(11 if index == 2 else 20))
        else:
            with pytest.raises(ValueError, match=r"row Pz, col(umn)? 0\.15"):
                read(sample, folder=folder)


@readers("lengths")
def test_unequal_lengths_become_runs(read):
    warnings.filterwarnings("ignore", "read as series of unequal lengths")
    trials = read(sample := Sample(lengths=(20, 31, 25, 20)))
    assert not trials.equal_lengths
    assert trials.shape == (3, 31)
    assert_holds(trials, sample)


@readers("lengths")
def test_a_window_picks_the_complete_part(read):
    trials = read(sample := Sample(lengths=(20, 31, 25, 20)), window=(0.02, 0.19))
    assert_holds(trials, sample, columns=slice(2, 20))


@pytest.mark.parametrize("reader", ["long csv", "wide tsv", "wide xlsx", "folder of matrices"])
def test_a_table_that_ends_early_does_not_pass_silently(read):
    with pytest.warns(DataWarning, match="may be truncated: of 20 columns, .* has 17"):
        read(Sample(lengths=(20, 20, 20, 17)))
