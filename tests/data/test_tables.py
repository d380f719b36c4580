import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchmgm import DataWarning, load

pytestmark = pytest.mark.filterwarnings("error")

CHANNELS, TIMES = ("Cé2", "Cé10", "NA", "nd"), (-0.5, 2.0, 10.0)
X = np.random.default_rng(0).normal(size=(2, 4, 3))
INDEX = pd.MultiIndex.from_product([(9, 10), CHANNELS, TIMES], names=["trial", "channel", "time"])
FRAME = pd.Series(X.ravel(), INDEX, name="value").reset_index()


def csv(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


TEXT = csv()
LINES = TEXT.splitlines(keepends=True)
SPELLINGS = {
    "clean": TEXT,
    **{encoding: TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "tabs": csv(sep="\t"),
    "aligned with spaces": csv(sep=" ").replace(" ", "   "),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "semicolons and points": csv(sep=";"),
    "all quoted": csv(quoting=1),
    "letter case": TEXT.replace("trial,channel", "TRIAL,Channel").replace("nd", "ND", 2),
    "units": TEXT.replace("time,value", "Time (s),Amplitude [µV]"),
    "sample is time": TEXT.replace("time", "sample"),
    "stray spaces": TEXT.replace(",", " , ").replace("\n", " \n"),
    "title": "Exported on 1 May, by A, B, C, D, E\n\n" + TEXT,
    "empty rows": TEXT.replace("\n", "\n\n,,,\n"),
    "trailing commas": TEXT.replace("\n", ",\n"),
    "shuffled": csv(FRAME.sample(frac=1, random_state=0)),
    "columns reordered": csv(FRAME.iloc[:, ::-1]),
    "index column": csv(index=True),
    "R's write.table": csv(index=True, index_label=False, sep=" "),
    "gzip": gzip.compress(TEXT.encode()),
}


def assert_clean(trials):
    assert_array_equal(trials.data, X)
    assert trials.names == (CHANNELS, TIMES)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_table_reads_the_same_however_it_was_saved(write, spelling):
    assert_clean(load(write("t.csv.gz" if spelling == "gzip" else "t.csv", SPELLINGS[spelling])))


@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME[::-1], FRAME.set_index(["trial", "time"]), FRAME.astype({"channel": "category"})],
    ids=["plain", "reversed", "indexed", "categorical"],
)
def test_a_frame_reads_like_its_file(frame):
    assert_clean(load(frame))


def test_a_code_page_is_announced_or_given(write):
    with pytest.warns(DataWarning, match=r"line 2: not UTF-8.*encoding="):
        assert_clean(load(write("t.csv", TEXT.encode("cp1252"))))
    assert_clean(load(write("t.csv", TEXT.encode("mac-roman")), encoding="mac-roman"))


def test_a_mark_that_could_group_thousands_is_not_guessed(write):
    path = write("t.csv", "trial;row;col;value\n1;a;0;1.250\n1;a;1;980\n")
    with pytest.raises(ValueError, match=r"line 2: .*'1\.250'.*decimal='\.'"):
        load(path)
    assert load(path, decimal=".").data.tolist() == [[[1.25, 980]]]
    with pytest.raises(ValueError, match=r"line 2: '1\.250' is not a number"):
        load(path, decimal=",")


def test_columns_can_be_named(write):
    path = write("t.csv", TEXT.replace("trial,channel,time,value", "run,site,lag,mV"))
    with pytest.raises(ValueError, match=r"'run', 'site', 'lag', 'mV'.*columns="):
        load(path)
    assert_clean(load(path, columns=("run", "site", "lag", "mv")))
    assert_clean(load(path, columns="run, site, lag, mV"))
    assert_array_equal(load(FRAME, columns={"row": "time", "column": "channel"}).data, X.transpose(0, 2, 1))
    with pytest.raises(ValueError, match="value could be 'value' or 'voltage'"):
        load(FRAME.assign(voltage=1))


def test_equal_trial_numbers_of_two_subjects_stay_apart(write, tmp_path):
    doubled = FRAME.assign(value=2 * FRAME["value"])
    both = pd.concat([doubled.assign(subject="s10"), FRAME.assign(subject="s2")])
    with pytest.warns(DataWarning, match=r"pooling 2 subjects \(s2, s10\)"):
        assert_array_equal(load(both).data, [*X, *2 * X])
    assert_clean(load(both, subject="s2"))
    write("a.csv", TEXT)
    write("b.csv", csv(doubled))
    assert_array_equal(load(tmp_path).data, [X[0], 2 * X[0], X[1], 2 * X[1]])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (LINES[:2] + LINES[3:], r"sample 9\) has no value for row Cé2, column 2\.0"),
        (LINES[:-1], r"sample 10\) has no value for row nd, column 10\.0"),
        (LINES[:-3], r"sample 10\) lacks row nd"),
        ([*LINES, LINES[1]], r"line 2 and line 26 both give row Cé2, column -0\.5"),
        (
            [LINES[0], "\n9,Cé2,-0.5,\n", *LINES[2:]],
            r"line 3: the value for row Cé2, column -0\.5 is missing",
        ),
        ([LINES[0], "9,Cé2,-0.5,NA\n", *LINES[2:]], "line 2: the value .* is missing"),
        ([LINES[0], "9,Cé2,-0.5,1_0\n", *LINES[2:]], "line 2: '1_0' is not a number"),
        ([LINES[0], "9,,-0.5,1\n", *LINES[2:]], "line 2: the row is missing"),
        ([LINES[0], "9,Cé2,-0.5,1,5\n", *LINES[2:]], "line 2 has more cells than the header"),
        ([*LINES, *LINES[1:] * 3, "9,Cé2,3,1,5\n"], "line 98"),
        ([*LINES[:-1], "10,nd,10.0,1\0\0"], "line 25: a zero byte"),
        ([*LINES[1:13], LINES[0], *LINES[13:]], "line 1 looks like data"),
        (LINES[:1], "no values"),
        (["\n"], "is empty"),
    ],
)
def test_flaws_are_reported_with_file_and_place(write, lines, message):
    with pytest.raises(ValueError, match=rf"t\.csv.*{message}"):
        load(write("t.csv", "".join(lines)))


def test_flaws_in_a_frame_are_reported():
    with pytest.raises(ValueError, match="position 3: the row is missing"):
        load(FRAME.assign(channel=FRAME["channel"].mask(FRAME.index == 3)))
    with pytest.raises(TypeError, match="real numbers"):
        load(FRAME.assign(value=1j))


def test_picking_avoids_flaws_outside_the_choice():
    trials = load(FRAME[1:-1], channels=["na", "Cé2"], window=(0, 10))
    assert_array_equal(trials.data, X[:, [2, 0], 1:])
    assert trials.names == (("NA", "Cé2"), (2, 10))
