import os
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from torchmgm import DataWarning, load
from torchmgm._readers.loading import as_trials

mne = pytest.importorskip("mne")
pytestmark = pytest.mark.filterwarnings("error::torchmgm.DataWarning")

NAMES, RATE = ("Fz", "Cz", "O1"), 100
SIGNAL = np.random.default_rng(0).normal(scale=1e-5, size=(3, 10 * RATE))
TRIALS = np.stack([SIGNAL[:, at - 10 : at + 41] for at in (100, 300, 700)])


@pytest.fixture
def raw():
    raw = mne.io.RawArray(SIGNAL.copy(), mne.create_info(list(NAMES), RATE, "eeg"))
    raw.set_montage(mne.channels.make_standard_montage("biosemi64"))
    return raw.set_annotations(mne.Annotations([1, 3, 5, 7], 0, ["go", "go", "stop", "go"]))


@pytest.fixture
def epochs(raw):
    return mne.EpochsArray(TRIALS.copy(), raw.info, tmin=-0.1)


def export(recording, path):
    if path.suffix == ".fif":
        recording.save(path, verbose="error")
    else:
        recording.export(path, verbose="error")
    return path


def save_fieldtrip(path, trials, save=scipy.io.savemat, **fields):
    def cells(items):
        array = np.empty(len(items), dtype=object)
        for index, item in enumerate(items):
            array[index] = item
        return array

    times = [np.arange(trial.shape[1]) / RATE - 0.1 for trial in trials]
    data = {"trial": cells(trials), "time": cells(times), "label": cells(NAMES), "fsample": float(RATE)}
    save(str(path), {"cleaned": data | fields})
    return path


def assert_trials(trials, tolerance=1e-11):
    assert_allclose(trials.data, TRIALS, rtol=0, atol=tolerance)
    assert trials.names == (NAMES, tuple(sample / RATE for sample in range(-10, 41)))


@pytest.mark.parametrize("name", ["any name.fif", "a.set"])
def test_epoch_files_read_back_with_positions(epochs, tmp_path, name):
    trials = load(export(epochs, tmp_path / name))
    assert_trials(trials)
    expected = epochs.get_montage().get_positions()["ch_pos"]
    assert_allclose([trials.positions[name] for name in NAMES], [expected[name] for name in NAMES], atol=1e-6)


@pytest.mark.parametrize("name", ["a.fif", "a.set", "a.edf", "a.bdf", "a.vhdr"])
def test_continuous_files_are_cut_by_event_or_length(raw, tmp_path, name):
    path = export(raw, tmp_path / name)
    tolerance = 2e-9 if name == "a.edf" else 1e-11  # EDF has 16 bits
    assert_trials(load(path, event="Comment/go" if name == "a.vhdr" else "go", window=(-0.1, 0.4)), tolerance)
    assert_allclose(load(path, duration=2).data, np.split(SIGNAL, 5, axis=1), rtol=0, atol=tolerance)
    with pytest.raises(ValueError, match=r"is continuous.*duration=.*event=.*stop"):
        load(path, event="go")
    assert_allclose(load(path).data, SIGNAL[None], rtol=0, atol=tolerance)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_fieldtrip_trials(tmp_path, version):
    save = scipy.io.savemat if version == "5" else pytest.importorskip("hdf5storage").savemat
    assert_trials(load(save_fieldtrip(tmp_path / "a.mat", TRIALS, save)))


def test_fieldtrip_positions_are_turned_nose_up(tmp_path):
    elec = {"label": np.array(["Fz", "O1"], object), "chanpos": [[80.0, 0, 50], [-80, 30, 0]], "unit": "mm"}
    trials = load(save_fieldtrip(tmp_path / "a.mat", TRIALS, elec=elec | {"coordsys": "ctf"}))
    assert_trials(trials)
    assert trials.positions == {"Fz": (0, 0.08, 0.05), "O1": (-0.03, -0.08, 0)}


def test_fieldtrip_continuous_and_unequal(tmp_path):
    trials = load(save_fieldtrip(tmp_path / "a.mat", [SIGNAL]), duration=5)
    assert_array_equal(trials.data, np.split(SIGNAL, 2, axis=1))
    unequal = load(save_fieldtrip(tmp_path / "a.mat", [TRIALS[0], TRIALS[1, :, 1:]]))
    assert_array_equal(unequal.runs[0], TRIALS[0])
    assert_array_equal(unequal.runs[1], TRIALS[1, :, 1:])


def test_auxiliary_and_bad_channels_are_left_out_unless_picked():
    names = ["Fz", "Cz", "eye", "pulse", "VEOG", "Pz"]
    info = mne.create_info(names, RATE, ["eeg", "eeg", "eog", "stim", "eeg", "eeg"])
    info["bads"] = ["Cz"]
    data = np.random.default_rng(0).normal(size=(2, 6, 5))
    epochs = mne.EpochsArray(data, info)
    with pytest.warns(DataWarning, match=r"left out Cz \(bad\), eye \(eog\), pulse \(stim\), VEOG"):
        assert_array_equal(as_trials(epochs).data, data[:, [0, 5]])
    assert_array_equal(load(epochs, channels=["eye", "cz"], window=(0.01, 0.03)).data, data[:, [2, 1], 1:4])
    assert epochs.ch_names == names


def test_conditions_of_epochs_that_are_not_yet_loaded(raw):
    epochs = mne.Epochs(raw, tmin=-0.1, tmax=0.4, baseline=None)
    assert_trials(load(epochs, condition="go"))
    with pytest.warns(DataWarning, match=r"pooling 2 conditions \(go, stop\)"):
        assert len(load(epochs)) == 4
    with pytest.raises(ValueError, match="no condition 'wait'; it has go, stop"):
        load(epochs, condition="wait")
    with pytest.raises(ValueError, match="event= does not apply"):
        load(epochs, event="go")
    assert not epochs.preload


def test_events_on_a_stimulus_channel_of_a_cropped_recording():
    pulses = np.zeros((1, SIGNAL.shape[1]))
    pulses[0, [100, 300, 700]], pulses[0, 500] = 5, 6
    info = mne.create_info([*NAMES, "STI 014"], RATE, ["eeg"] * 3 + ["stim"])
    raw = mne.io.RawArray(np.vstack([SIGNAL, pulses]), info).crop(0.5)
    assert_trials(load(raw, event=5, window=(-0.1, 0.4), channels=NAMES))
    assert_array_equal(load(raw, duration=0.5, channels=NAMES).data[0], SIGNAL[:, 50:100])
    with pytest.raises(ValueError, match="no event '7'; it has 5, 6"):
        load(raw, event=7, window=(0, 1))


def test_what_cutting_loses_or_repeats_is_announced(raw):
    with pytest.warns(DataWarning, match="left out the last 1 s"):
        assert len(load(raw, duration=3)) == 3
    with pytest.warns(DataWarning, match=r"skipped 1 of 3 trials \(starts before the recording\)"):
        assert len(load(raw, event="go", window=(-1.5, 0))) == 2
    with pytest.warns(DataWarning, match="overlap"):
        assert len(load(raw, event="go", window=(0, 2.5))) == 3
    raw.annotations.append(3.1, 0.1, "BAD_blink")
    with pytest.warns(DataWarning, match=r"skipped 1 of 3 trials \(BAD_blink\)"):
        assert_array_equal(load(raw, event="go", window=(-0.1, 0.4)).data, TRIALS[[0, 2]])


@pytest.mark.parametrize("name", ["a.fif", "a.set", "a.edf", "a.bdf", "a.vhdr"])
@pytest.mark.parametrize("share", [0, 0.5, 0.9])
def test_a_truncated_recording_is_an_error(raw, tmp_path, name, share):
    path = export(raw, tmp_path / name)
    samples = path.with_suffix(".eeg") if name == "a.vhdr" else path
    os.truncate(samples, int(share * samples.stat().st_size) + 1)
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        load(path, duration=1)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_truncated_epochs_are_an_error(epochs, tmp_path, share):
    path = export(epochs, tmp_path / "a.fif")
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(ValueError, match=r"cannot read .*a\.fif"):
        load(path)


def test_without_mne_the_error_says_what_to_install(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(ImportError, match="pip install mne pymatreader"):
        load(write("a.edf", ""))


def test_the_real_epochs_equal_what_mne_reads(data_dir):
    path = data_dir / "mne" / "preproc_S1.fif"
    with pytest.warns(DataWarning, match="pooling"):
        trials = load(path)
    expected = mne.read_epochs(path, verbose="error")
    assert_array_equal(trials.data, expected.get_data())
    assert list(trials.names[0]) == list(trials.positions) == expected.ch_names


def test_a_recording_is_one_sample_and_is_not_copied(raw):
    trials = as_trials(raw)
    assert (trials.data.shape, trials.sfreq, trials._history) == ((1, 3, 1000), RATE, ())
    assert np.shares_memory(trials.data.numpy(), raw._data)
    assert_array_equal(load(raw, window=(2, 3)).data[0], SIGNAL[:, 200:301])


@pytest.mark.parametrize("label", ["boundary", "EDGE boundary", "BAD boundary", "New Segment/"])
def test_nothing_crosses_a_join(raw, label):
    raw.annotations.append(3.2, 0, label)
    raw.crop(0.5)
    with pytest.warns(DataWarning, match="split into 2 runs"):
        assert [run.tolist() for run in load(raw).runs] == [SIGNAL[:, 50:320].tolist(), SIGNAL[:, 320:].tolist()]
    with pytest.warns(DataWarning, match="do not fill a trial"):
        assert_array_equal(load(raw, duration=2).data, [SIGNAL[:, at : at + 200] for at in (50, 320, 520, 720)])
    with pytest.warns(DataWarning, match=r"skipped 1 of 3 trials \(crosses a join\)"):
        assert_array_equal(load(raw, event="go", window=(-0.1, 0.4)).data, TRIALS[[0, 2]])


def test_bad_spans_are_left_out_of_a_recording(raw):
    raw._data[:, 400:450] = np.nan
    raw.annotations.append(4, 0.5, "BAD_blink")
    with pytest.warns(DataWarning, match=r"50 of 1000 samples \(BAD_blink\)"), pytest.warns(match="2 runs"):
        assert [run.tolist() for run in load(raw).runs] == [SIGNAL[:, :400].tolist(), SIGNAL[:, 450:].tolist()]


def test_a_discontinuous_edf_is_split_and_may_be_of_unknown_length(raw, tmp_path):
    path = export(raw.set_annotations(None), tmp_path / "a.edf")
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+0\x14\x14", b"-5\x14\x14")
    path.write_bytes(content[:236] + b"-1      " + content[244:])
    with pytest.warns(DataWarning, match="split into 2 runs"):
        assert [run.shape[1] for run in load(path).runs] == [100, 900]


def test_events_match_by_tag_and_a_rising_edge_is_none(raw):
    raw.set_annotations(mne.Annotations([1, 3, 5, 7], 0, ["go", "go/late", "nogo", "Stimulus/go"]))
    assert_trials(load(raw, event="go", window=(-0.1, 0.4)))
    pulses = np.zeros((1, 1000))
    pulses[0, [100, 300, 700, 500]], pulses[0, 501:510] = 1, 5
    stim = mne.io.RawArray(np.vstack([SIGNAL, pulses]), mne.create_info([*NAMES, "S"], RATE, ["eeg"] * 3 + ["stim"]))
    with pytest.warns(DataWarning, match="ignored 1 short step"):
        assert_trials(load(stim, event=1, window=(-0.1, 0.4), channels=NAMES))


def test_filters_are_remembered(raw):
    raw.filter(1, 30, verbose="error")
    raw.info["proc_history"].append({"max_info": {"sss_info": {"in_order": 8}}})
    history = ("MaxFilter", "a high-pass filter at 1 Hz", "a low-pass filter at 30 Hz")
    assert load(load(raw, duration=1), window=(0, 0.5))._history == history


def test_meg_sensors_are_placed_on_the_head():
    raw = mne.io.RawArray(SIGNAL, mne.create_info(["A", "B", "C"], RATE, "mag"))
    raw.info["chs"][0]["loc"][:3] = (0.1, 0, 0)
    raw.info["dev_head_t"] = mne.transforms.Transform("meg", "head", mne.transforms.translation(0, 0.01, 0.04))
    assert load(raw).positions == {"A": (0.1, 0.01, 0.04)}


def test_spectra_and_time_frequency_keep_their_axes(epochs):
    spectrum = epochs.compute_psd(verbose="error")
    trials = load(spectrum)
    assert_array_equal(trials.data, spectrum.get_data())
    assert_allclose(trials.names[1], spectrum.freqs)
    assert (trials.names[0], trials.sfreq) == (NAMES, None)
    power = epochs.compute_tfr("morlet", [20, 30], n_cycles=2, decim=2, verbose="error")
    assert_array_equal(load(power).data, power.get_data())
    assert (load(power).names[1], load(power).sfreq) == ((20, 30), 50)


def test_an_average_is_refused_unless_there_are_several(epochs, tmp_path):
    epochs.average().save(tmp_path / "a-ave.fif")
    scipy.io.savemat(tmp_path / "a.mat", {"erp": {"avg": TRIALS[0], "label": np.array(NAMES, object)}})
    for source in (epochs.average(), epochs.compute_psd().average(), tmp_path / "a-ave.fif", tmp_path / "a.mat"):
        with pytest.raises(ValueError, match=r"averaged data.*load the single trials"):
            load(source)
    assert_trials(load([epochs[at].average() for at in range(3)]))


def test_fieldtrip_trials_in_one_array_with_conditions(tmp_path):
    fields = {"trial": TRIALS, "time": np.arange(-10, 41) / RATE, "dimord": "rpt_chan_time"}
    path = save_fieldtrip(tmp_path / "a.mat", TRIALS, **fields, trialinfo=[[4, 0], [4, 1], [4, 0]])
    assert_trials(load(path, condition=4))


def test_a_folder_of_recordings_leaves_out_their_companions(raw, tmp_path):
    export(raw, tmp_path / "a.vhdr")
    export(raw.crop(0, 5), tmp_path / "b.set")
    assert [run.shape for run in load(tmp_path).runs] == [(3, 1000), (3, 501)]
    with pytest.raises(ValueError, match=r"only part of a recording; load .*a\.vhdr"):
        load(tmp_path / "a.eeg")
    export(raw.resample(50), tmp_path / "c.fif")
    with pytest.raises(ValueError, match=r"c\.fif is sampled at 50 Hz"):
        load(tmp_path)


def test_the_checksum_of_a_gzipped_recording_counts(raw, tmp_path):
    raw.save(path := tmp_path / "a_raw.fif.gz")
    assert len(load(path)) == 1
    path.write_bytes(path.read_bytes()[:-8] + bytes(4) + path.read_bytes()[-4:])
    with pytest.raises(ValueError, match="truncated or corrupt"):
        load(path)


def test_the_real_ctf_file_keeps_its_head_sensors_in_place(data_dir):
    with pytest.warns(DataWarning, match="left out HTRG001"), pytest.warns(match="overlap"):
        trials = load(data_dir / "fieldtrip" / "ctf_epoched_v7.mat")
    assert (trials.data.shape, trials.sfreq) == ((12, 271, 24), 1200)
    assert trials.positions["MLT14"][0] < 0 < trials.positions["MRT14"][0]
    assert trials.positions["MZO01"][1] < 0 < trials.positions["MZF01"][1]
