import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchmgm import DataWarning, load

pytestmark = pytest.mark.filterwarnings("error")

ROWS, TIMES = ("Fz", "NA", "nd"), (0, 0.5, 1, 1.5)
COUNTED = ((0, 1, 2), (0, 1, 2, 3))


@pytest.fixture
def frames(x):
    return [pd.DataFrame(matrix, ROWS, TIMES) for matrix in x]


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, (ROWS, TIMES)),
        ({"sep": ";", "decimal": ",", "encoding": "utf-16"}, (ROWS, TIMES)),
        ({"index_label": "Channel"}, (ROWS, TIMES)),
        ({"index_label": False, "sep": " "}, (ROWS, TIMES)),
        ({"header": False}, (ROWS, COUNTED[1])),
        ({"header": False, "index": False, "sep": "\t"}, COUNTED),
    ],
)
def test_a_folder_of_text_matrices(tmp_path, x, frames, options, names):
    for number, frame in zip((2, 10), frames, strict=True):
        frame.to_csv(tmp_path / f"trial{number}.csv", **options)
    trials = load(tmp_path)
    assert_array_equal(trials.data, x)
    assert trials.names == names


@pytest.mark.parametrize("save", [np.save, np.savetxt])
def test_a_folder_that_numpy_wrote(tmp_path, x, save):
    for number, matrix in enumerate(x):
        save(tmp_path / f"{number}.{'npy' if save is np.save else 'txt'}", matrix)
    assert_array_equal(load(tmp_path).data, x)
    assert_array_equal(load(tmp_path, axes=("col", "row")).data, x.transpose(0, 2, 1))


def test_time_down_the_page_with_a_title_and_channels_in_any_order(write, tmp_path, x, frames):
    write("a.csv", "My export\n\n" + frames[0].T.to_csv(index_label="Time (s)"))
    write("b.csv", frames[1][::-1].T.to_csv(index_label="time"))
    trials = load(tmp_path, axes="col,row")
    assert_array_equal(trials.data, x)
    assert trials.names == (ROWS, TIMES)


@pytest.mark.parametrize(("transpose", "edge"), [(False, "row"), (True, "column")])
def test_times_that_look_like_data_are_recognised(tmp_path, x, frames, transpose, edge):
    for number, frame in enumerate(frames):
        (frame.T if transpose else frame).to_csv(tmp_path / f"{number}.csv", index_label="label")
    with pytest.warns(DataWarning, match=f"took the first {edge}"):
        trials = load(tmp_path, axes="col,row" if transpose else None)
    assert_array_equal(trials.data, x)
    assert trials.names == (ROWS, TIMES)


def test_a_list_of_frames_lines_up_by_name(x, frames):
    trials = load([frames[0], frames[1].iloc[::-1, ::-1]])
    assert_array_equal(trials.data, x)
    assert trials.names == (ROWS, TIMES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n", r"b\.csv lacks row 1, which .*a\.csv has"),
        ("x,y,z\n1,2,3\n5,6,7\n", r"b\.csv lacks column 0, 1, 2, which .*a\.csv has"),
        ("1,2,3\n4,5\n", r"b\.csv: the value at row 1, col 2 is missing"),
        (",3,2\n4,5,6\n", r"b\.csv: the value at row 0, col 0 is missing"),
        ("1,2,3\n4,five,6\n", r"b\.csv, line 2: 'five' is not a number"),
        ("Fz,1,2,3\nFz,4,5,6\n", r"b\.csv has more than one row called Fz"),
        ("trial,channel,lag,mV\n1,1,1,1\n", r"b\.csv: found no column for the column, value"),
    ],
)
def test_flaws_are_reported_with_file_and_place(write, tmp_path, text, message):
    write("a.csv", "9,8,7\n6,5,4\n")
    write("b.csv", text)
    with pytest.raises(ValueError, match=message):
        load(tmp_path)
