import os
import sys

import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_array_equal

from torchmgm import DataWarning, load
from torchmgm._readers import archives

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES_LAST = ("row", "col", "sample")


def save_v73(path, entries):
    pytest.importorskip("hdf5storage").savemat(str(path), entries, store_python_metadata=False)


def save_pt(path, entries):
    torch.save({name: torch.as_tensor(array) for name, array in entries.items()}, path)


CONTAINERS = {
    "a.npz": lambda path, entries: np.savez_compressed(path, **entries),
    "a.pt": save_pt,
    "v5.mat": scipy.io.savemat,
    "v73.mat": save_v73,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_only_candidate_is_read_in_the_given_order(tmp_path, x, name):
    CONTAINERS[name](tmp_path / name, {"eeg": x.transpose(1, 2, 0), "labels": np.arange(2)})
    assert_array_equal(load(tmp_path / name, axes=SAMPLES_LAST).data, x)


@pytest.mark.parametrize("name", CONTAINERS)
def test_several_candidates_need_a_key(tmp_path, x, name):
    path = tmp_path / name
    CONTAINERS[name](path, {"left": x, "right": 2 * x[:1]})
    with pytest.raises(ValueError, match=r"key=: 'left' \(2, 3, 4\), 'right' \(1, 3, 4\)"):
        load(path)
    with pytest.raises(ValueError, match=r"no key 'up'.*'left'"):
        load(path, key="up")
    assert_array_equal(load(path, key="right", axes="sample,row,col").data, 2 * x[:1])


@pytest.mark.parametrize("name", [*CONTAINERS, "a.npy"])
@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_a_truncated_file_is_named(tmp_path, x, name, share):
    path = tmp_path / name
    CONTAINERS.get(name, lambda path, entries: np.save(path, x))(path, {"eeg": x})
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        load(path)


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73])
def test_matlab_cells_and_structs(tmp_path, x, save):
    cells = np.empty(2, dtype=object)
    cells[:] = list(x)
    save(tmp_path / "a.mat", {"study": {"trials": cells, "note": "text"}, "all": x})
    assert_array_equal(load(tmp_path / "a.mat", key="study.trials").data, x)
    with pytest.warns(DataWarning, match=r"first axis of \(2, 3, 4\) as the samples"):
        assert_array_equal(load(tmp_path / "a.mat", key="all").data, x)


def test_v73_without_h5py_says_what_to_install(tmp_path, x, monkeypatch):
    save_v73(tmp_path / "a.mat", {"eeg": x})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        load(tmp_path / "a.mat")


def test_npy_is_mapped_and_never_written(tmp_path, x):
    path = tmp_path / "a.npy"
    np.save(path, x)
    trials = load(path, window=(1, 3))
    on_disk = np.load(path, mmap_mode="r+")
    on_disk[0, 0, 1] = 7
    assert trials.data[0, 0, 0] == 7
    trials.data.zero_()
    assert_array_equal(np.load(path)[1], x[1])


def test_a_bare_tensor_or_list_in_a_pt_file(tmp_path, x):
    for content in (torch.tensor(x, requires_grad=True), list(torch.tensor(x))):
        torch.save(content, tmp_path / "a.pt")
        assert_array_equal(load(tmp_path / "a.pt").data, x)


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "folder/a.npy"])
def test_nothing_is_unpickled(tmp_path, name):
    path, objects = tmp_path / name, np.full((1, 1, 1), MakesFolder(tmp_path / "ran"))
    path.parent.mkdir(exist_ok=True)
    {".npy": np.save, ".npz": np.savez, ".pt": lambda path, x: torch.save(x, path)}[path.suffix](path, objects)
    with pytest.raises(ValueError, match=r"(?i)pickle|objects"):
        load(tmp_path / name.split("/")[0])
    assert not (tmp_path / "ran").exists()


def test_nan_is_reported_with_file_and_place_unless_left_out(tmp_path, x):
    x[1, 2, 3] = np.nan
    np.save(tmp_path / "a.npy", x)
    with pytest.raises(ValueError, match=r"NaN in .*a\.npy at sample 1, row 2, col 3"):
        load(tmp_path / "a.npy")
    assert_array_equal(load(tmp_path / "a.npy", channels=[1, 0]).data, x[:, [1, 0]])


def test_the_serology_file_loads(data_dir):
    path = data_dir / "serology" / "COVID19_data.npy"
    assert_array_equal(load(path).data, np.load(path))


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_stored_matrix_is_one_recording_with_its_stated_rate(tmp_path, x, name):
    CONTAINERS[name](tmp_path / name, {"eeg": x[0], "Fs" if "mat" in name else "sfreq": np.float64(250)})
    trials = load(tmp_path / name)
    assert_array_equal(trials.data, x[:1])
    assert trials.sfreq == 250


def test_a_list_may_differ_in_length_or_in_what_is_not_picked(x):
    assert [run.tolist() for run in load([x[0], x[1, :, :3]]).runs] == [x[0].tolist(), x[1, :, :3].tolist()]
    assert_array_equal(load([x[0].T, x[1, :, :3].T], axes="col,row").runs[1], x[1, :, :3])
    assert_array_equal(load([x[0], x[1, :2]], channels=[0, 1]).data, x[:, :2])
    assert_array_equal(load(np.ma.masked_equal(x, x[0, 0, 3]), window=(0, 2)).data, x[:, :, :3])


@pytest.mark.parametrize("name", ["a.npz", "a.pt"])
def test_a_flipped_bit_fails_the_checksum(tmp_path, x, name):
    path = tmp_path / name
    np.savez(path, eeg=x) if name == "a.npz" else save_pt(path, {"eeg": x})
    content = bytearray(path.read_bytes())
    content[content.index(x.tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*(CRC|checksum)"):
        load(path)


@pytest.mark.parametrize("limit", ["MAX_TOTAL_BYTES", "MAX_FILE_BYTES"])
def test_size_limits_hold_for_npz(tmp_path, x, monkeypatch, limit):
    np.savez_compressed(tmp_path / "a.npz", eeg=x)
    monkeypatch.setattr(archives, limit, 100)
    with pytest.raises(ValueError, match="more than the limit"):
        load(tmp_path / "a.npz")
