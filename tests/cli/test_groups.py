from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchmgm
from tests.groups.people import chain, draw, edges
from torchmgm._cli import main

X = np.concatenate([draw(0, 6, length=200), draw(1, 6, chain(0.5), 200)])
AGES = [8, 9, 12, 10, 7, 11, 9, 9, 13, 8, 10, 11]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index, x in enumerate(X):
        Path(f"study/sub-{index:02}").mkdir(parents=True)
        np.savetxt(f"study/sub-{index:02}/series.txt", x)
    table = pd.DataFrame({"id": range(13), "DX": ["well"] * 6 + ["ill"] * 7, "age": [*AGES, None]})
    table[::-1].to_csv("people.csv", index=False)


def run(words):
    return main([*words.split(), "--out", "out"])


@pytest.mark.usefixtures("no_pictures")
def test_compare_takes_its_groups_and_covariates_from_the_table(capsys):
    assert run("compare study --participants people.csv --by dx --groups well ill --covariates age --no-whiten") == 0
    assert "Effects are well less ill" in capsys.readouterr().out
    expected = torchmgm.compare(list(X[:6]), list(X[6:]), covariates=AGES, whiten=False)
    torch.testing.assert_close(torchmgm.Difference.load("out/result.npz").interval(), expected.interval())
    found, every = pd.read_csv("out/row_edges.csv"), pd.read_csv("out/row_pairs.csv")
    assert (found.source.tolist(), found.target.tolist(), len(every)) == ([1], [2], 15)
    pd.testing.assert_frame_equal(every[:1], found)


@pytest.mark.usefixtures("no_pictures")
def test_group_writes_the_shared_and_each_subjects_edges():
    assert run("group study --participants people.csv --where DX=well") == 0
    assert edges(torchmgm.GroupResult.load("out/result.npz")) == {(node, node + 1) for node in range(5)}
    assert pd.read_csv("out/row_edges.csv").share.between(0.8, 1).tolist() == [True] * 5
    assert pd.read_csv("out/row_subjects.csv").subject.unique().tolist() == [f"sub-0{index}" for index in range(6)]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(("subjects", "unit"), [([0] * 6, "trial"), (range(6), "subject")])
def test_compare_splits_a_table_by_condition(subjects, unit):
    cells = pd.MultiIndex.from_product([range(12), range(6), range(200)], names=["trial", "channel", "time"])
    table = pd.Series(X.flatten(), cells, name="value").reset_index()
    table.assign(
        subject=np.array(subjects)[table.trial % 6], condition=np.where(table.trial < 6, "rest", "task")
    ).to_csv("x.csv", index=False)
    assert run("compare x.csv --by condition --groups rest task --no-whiten --permutations 500") == 0
    found = torchmgm.Difference.load("out/result.npz")
    assert (found.unit, found.settings["paired"]) == (unit, unit == "subject")
    assert found.effect()[1, 2] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compare study", "say what to compare"),
        ("compare study --by DX", "name the table of subjects with --participants"),
        ("compare study --participants people.csv --by group", "no column 'group'; it has DX, age"),
        ("compare study --participants people.csv --by age", "name two of them"),
        ("group study --participants people.csv --where DX=other", "they have ill, well"),
        ("group study/sub-00/series.txt", "names no subjects"),
    ],
)
def test_errors_name_their_cause(words, cause, capsys):
    assert run(words) == 1
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()
