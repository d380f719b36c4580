"""Trials that know their subjects, and folders that are read one subject at a time."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.data.sources import Sample
from tests.data.uci_files import uci_text, uci_values, zip_bytes
from torchmgm import DataWarning, Trials, load
from torchmgm._readers.participants import read_participants

pytestmark = pytest.mark.filterwarnings("error::torchmgm.DataWarning")

SAMPLE = Sample(lengths=(20, 31, 25, 20))
SUBJECTS = ("sub-2", "sub-9", "sub-10", "sub-11")


@pytest.fixture
def study(write, tmp_path):
    """The second subject has its channels in another order."""
    for at, (subject, frame) in enumerate(zip(SUBJECTS, SAMPLE.frames(), strict=True)):
        write(f"{subject}/series.csv", (frame[::-1] if at == 1 else frame).to_csv(header=False))
    write("who.csv", "Subj,Age\n" + "".join(f"{subject},9\n" for subject in SUBJECTS))
    return tmp_path


def test_trials_split_by_subject_with_their_labels():
    trials = Trials(SAMPLE.runs, [SAMPLE.rows], sfreq=100, subjects=[7, "b", "b", 7], conditions=list("wxyz"))
    assert (trials.equal_lengths, trials.shape, len(trials)) == (False, (3, 31), 4)
    with pytest.raises(ValueError, match="differ in length, from 20 to 31"):
        _ = trials.data
    own = trials.by_subject()
    assert list(own) == ["7", "b"]
    assert_array_equal(own["7"].data, [SAMPLE.runs[0], SAMPLE.runs[3]])
    assert (own["7"].conditions, own["7"].sfreq, own["b"].shape) == (("w", "z"), 100, (3, 31))
    assert_array_equal(load(trials, subject="b", condition="y", channels=["Pz"]).data[0], SAMPLE.runs[2][2:])
    with pytest.raises(ValueError, match="one label for each of the 4 samples"):
        Trials(SAMPLE.runs, subjects=["a"])
    with pytest.raises(ValueError, match="pass subjects="):
        Trials(SAMPLE.runs).by_subject()


def test_uci_trials_know_their_subject_condition_and_rate(write, tmp_path):
    write("one/a.rd.000", uci_text(uci_values(0), "a"))
    write("two/b.rd.000", uci_text(uci_values(1), "b"))
    with pytest.warns(DataWarning, match="pooling 2 subjects"):
        trials = load(tmp_path)
    assert (trials.subjects, trials.conditions, trials.sfreq) == (("a", "b"), ("S1 obj", "S1 obj"), 256)


def test_subjects_line_up_by_name_from_any_thread(study):
    trials = load(study)
    assert (trials.subjects, trials.names[0], trials.shape, len(trials)) == (SUBJECTS, SAMPLE.rows, (3, 31), 4)
    with ThreadPoolExecutor(4) as pool:
        for own, run in zip(pool.map(trials.by_subject().get, SUBJECTS), SAMPLE.runs, strict=True):
            assert_array_equal(own.data[0], run)
    with pytest.warns(DataWarning, match="pooling 4 subjects"):
        assert_array_equal(pickle.loads(pickle.dumps(trials)).runs[1], SAMPLE.runs[1])


def test_a_subject_is_read_when_asked_for_and_not_kept(study, write):
    write("sub-9/series.csv", "Fz,1,oops,3\nCz,1,2,3\n")
    subjects = load(study).by_subject()
    assert "sub-9" in subjects
    with pytest.raises(ValueError, match=r"sub-9.*'oops'"):
        subjects["sub-9"]
    read = weakref.ref(subjects["sub-2"])
    gc.collect()
    assert read() is None


def test_subjects_are_picked_from_the_folder_or_the_study(study):
    assert_array_equal(load(study, subject=10).data[0], SAMPLE.runs[2])
    part = load(load(study), subject=["sub-2", "sub-11"], channels=["Pz", "Fz"])
    assert_array_equal(part.by_subject()["sub-11"].data[0], SAMPLE.runs[3][[2, 0]])
    with pytest.raises(ValueError, match="no subject '3'; it has sub-2, sub-9"):
        load(study, subject=3)


@pytest.mark.parametrize(
    ("pattern", "subjects"),
    [
        ("{who}/{what}.npy", ("ann", "bob")),
        ("{who}/{what}/trial1.npy", ("s1", "s2")),
        ("{what}/{who}/run-1.npy", ("sub-1", "sub-2")),
        ("{who}_task-{what}_run-1.npy", ("sub-a", "sub-b")),
        ("{who}/{what}.npy", ("control1", "patient1")),
        ("cohort/{who}/{who}_{what}_01.npy", ("P01", "P02")),
    ],
)
def test_paths_name_subjects_and_conditions(tmp_path, x, pattern, subjects):
    for who, matrix in zip(subjects, x, strict=True):
        for what, sign in (("rest", 1), ("motor", -1)):
            (path := tmp_path / pattern.format(who=who, what=what)).parent.mkdir(parents=True, exist_ok=True)
            np.save(path, sign * matrix)
    trials = load(tmp_path, condition="motor")
    assert (trials.subjects, trials.conditions) == (subjects, ("motor", "motor"))
    with pytest.warns(DataWarning, match="pooling 2 subjects"):
        assert_array_equal(trials.data, -x)


def test_an_archive_of_subjects(write, x):
    files = {f"study/sub-{at}/a.csv": pd.DataFrame(matrix).to_csv() for at, matrix in enumerate(x)}
    path = write("a.zip", zip_bytes(files | {"study/participants.tsv": "participant_id\nsub-0\nsub-1\n"}))
    assert_array_equal(load(path, subject="sub-1").data[0], x[1])


def test_bids_states_types_bad_channels_and_events(tmp_path):
    mne, mne_bids = pytest.importorskip("mne"), pytest.importorskip("mne_bids")
    sample = Sample(("Fz", "Cz", "Pz", "above"), (300, 400), ("eeg", "eeg", "eeg", "eog"))
    for subject, raw in zip(("01", "02"), sample.raws(), strict=True):
        raw.apply_function(lambda volts: 1e-5 * volts, picks="all").set_annotations(mne.Annotations([1], 0, ["go"]))
        raw.info["bads"] = ["Cz"] * (subject == "02")
        for task in ("rest", "oddball"):
            path = mne_bids.BIDSPath(subject, task=task, root=tmp_path)
            mne_bids.write_raw_bids(raw, path, format="BrainVision", allow_preload=True, verbose="error")
    with pytest.warns(DataWarning, match="left out|pooling 2 subjects"):  # noqa: PT031
        trials = load(tmp_path, condition="oddball", event="go", window=(0, 0.5))
        assert trials.by_subject()["sub-01"].names[0] == ("Fz", "Cz", "Pz")
        assert (trials.names[0], trials.sfreq, trials.conditions) == (("Fz", "Pz"), 100, ("oddball/go",) * 2)
        assert_allclose(trials.data, [run[[0, 2], 100:151] for run in sample.runs], rtol=1e-5)


def test_bids_time_series_have_time_down_and_a_rate(write, tmp_path):
    write("dataset_description.json", "{}")
    write("task-rest_bold.json", '{"RepetitionTime": 2.5}')
    for at in (0, 3):
        write(f"sub-{at}/func/sub-{at}_task-rest_timeseries.tsv", SAMPLE.frames()[at].T.to_csv(sep="\t", index=False))
        write(f"sub-{at}/func/sub-{at}_task-rest_desc-confounds_timeseries.tsv", "csf\n1\n2\n")
    own = load(tmp_path).by_subject()["sub-3"]
    assert_array_equal(own.data[0], SAMPLE.runs[3])
    assert own.sfreq == 0.4


def test_the_real_study_loads_as_it_stands(data_dir):
    subjects = load(data_dir / "cni").by_subject()
    assert len(subjects) == 60
    assert set(subjects) < set(read_participants(data_dir / "cni" / "phenotypic_training.csv").index)
    expected = np.loadtxt(data_dir / "cni" / "sub-330" / "timeseries_ho.csv", delimiter=",")
    assert_array_equal(subjects["sub-330"].data[0], expected)


PARTICIPANTS = pd.DataFrame({"age": [8.5, np.nan], "ID": ["007", "010"], "site": ["Zürich", np.nan], "drug": "none"})


@pytest.mark.parametrize(
    "options",
    [{}, {"sep": "\t", "na_rep": "n/a"}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}, {"index": False}, None],
    ids=str,
)
def test_a_participants_table_however_it_was_saved(tmp_path, options):
    if options is None:
        pytest.importorskip("openpyxl")
        PARTICIPANTS.to_excel(path := tmp_path / "a.xlsx", startrow=1)
    else:
        PARTICIPANTS.to_csv(path := tmp_path / "a.csv", **options)
    pd.testing.assert_frame_equal(read_participants(path), PARTICIPANTS.set_index("ID").rename_axis("subject"))


def test_a_participant_listed_twice_is_refused(write):
    with pytest.raises(ValueError, match="lists a subject more than once: a"):
        read_participants(write("a.csv", "subject,age\na,1\na,2\n"))


def test_files_that_a_participants_table_lists_are_subjects(write, tmp_path, x):
    for name, matrix in zip(("A7", "B2"), x, strict=True):
        np.savetxt(tmp_path / f"{name}.txt", matrix)
    write("subjects.csv", "id,age\nB2,30\nA7,40\n")
    assert_array_equal(load(tmp_path).by_subject()["B2"].data[0], x[1])


def test_other_tables_beside_the_subjects_are_announced(study, write):
    write("atlas/labels.txt", "Fz\nCz\nPz\n")
    with pytest.warns(DataWarning, match=r"no subject's data \(1\): labels\.txt"):
        assert load(study).subjects == SUBJECTS
