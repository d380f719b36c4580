"""Labels, advice and leftovers on the command line."""

import errno
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

import torchmgm
from tests.groups.people import draw
from torchmgm._cli import exports, main
from torchmgm._cli.advice import in_flags

pytestmark = pytest.mark.usefixtures("no_pictures")

X = draw(0, 14, length=40)
QUICK = "--permutations 39 --no-whiten"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()


@pytest.fixture
def run(capsys):
    return lambda words: (main([*shlex.split(words), "--out", "out", "--overwrite"]), *capsys.readouterr())


def save(names):
    for name, x in zip(names, X, strict=False):
        np.save(f"study/{name}.npy", x)


def test_every_subject_is_used_or_named(run):
    save(f"Site_{number:04}_rois" for number in range(12))
    labels = ["Ill", *["ill"] * 3, *["well"] * 3, "WELL ", "welll", "other", None, None, "ill"]
    pd.DataFrame({"ID": [*range(11), 98, 99], "dx": labels}).to_csv("people.csv", index=False)
    status, out, err = run(f"compare study --participants people.csv --by DX --groups ill Well {QUICK}")
    assert (status, "4 against 4" in out, "is other: Site_0009" in out) == (0, True, True)
    for said in (
        "lists 98, 99",
        "not list them: Site_0011",
        "no DX: Site_0010",
        "'welll' and not ill or Well: Site_0008",
    ):
        assert said in err
    assert "no DX: Site_0010" in Path("out/report.html").read_text()
    status, out, err = run("group study --participants people.csv --where dx=ILL --lam 0.2")
    assert (status, "(4 subjects" in out, "no dx: Site_0010" in err, "pooling" in err) == (0, True, True, False)
    remark = next(line for line in out.splitlines() if line.startswith("Left out, because their dx is"))
    assert (remark in Path("out/report.html").read_text(), remark in err) == (True, False)


def test_two_conditions_need_no_names_and_a_subject_needs_both(run):
    save([*(f"sub-{number}_{condition}" for condition in ("rest", "task") for number in range(6)), "sub-6_rest"])
    status, out, err = run(f"compare study --by condition {QUICK}")
    assert (status, "rest less task" in out, "left out of both rest and task" in err) == (0, True, True)
    expected = torchmgm.compare(list(X[:6]), list(X[6:12]), paired=True, permutations=39, whiten=False)
    np.testing.assert_allclose(torchmgm.Difference.load("out/result.npz").effect(), expected.effect())
    np.save("study/sub-2_task.npy", X[13, :5])
    assert "task's subject sub-2: its row nodes differ" in run("compare study --by condition --groups rest task")[2]


def test_advice_can_be_pasted(run):
    save(["sub-1_atlas-A", "sub-1_atlas-B"])
    status, _, err = run("fit study --lam 0.2")
    assert status == 1
    assert run(f"fit study --lam 0.2 {re.search('--entities .*', err)[0]}")[0] == 0
    np.testing.assert_allclose(torchmgm.Result.load("out/result.npz").coef(), torchmgm.fit(X[:1], 0.2).coef())


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("cut it with window= in load.", "cut it with --window."),
        ("pass axes=('col', 'row'), or window=(start, stop)", "pass --axes col,row, or --window start,stop"),
        ("pass paired=True, or whiten=False.", "pass --paired, or --no-whiten."),
        ("entities={'run': ['1', '2'], 'desc': None}", "--entities run=1,run=2,desc="),
        ("columns={'sample': ..., 'column': ...}", "--columns sample=NAME,column=NAME"),
        ("pass decimal=',' or lam=0.1", "pass --decimal , or lam=0.1"),
        ("cannot read window=3/a.csv or axes=x.csv", "cannot read window=3/a.csv or axes=x.csv"),
    ],
)
def test_keywords_become_the_commands_own_flags(message, expected):
    flags = ["--window", "--axes", "--paired", "--whiten", "--no-whiten", "--entities", "--columns", "--decimal"]
    assert in_flags(message, flags, ["fit", "axes=x.csv"]) == expected


def test_a_dead_runs_folder_goes_and_a_living_ones_stays(run):
    save(["a"])
    for name in ("dead", "living"):
        Path(f"out/.torchmgm-{name}/new").mkdir(parents=True)
    with FileLock("out/.torchmgm-living/lock"):
        assert run("fit study --lam 0.2")[0] == 0
    assert [path.name for path in Path("out").glob(".*")] == [".torchmgm-living"]


def test_nothing_is_kept_during_the_work_and_a_failed_write_says_where(run, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    save(["a"])
    seen = []
    monkeypatch.setattr("torchmgm._cli.fit.load", lambda path: seen.append(os.listdir()) or torchmgm.load(path))
    monkeypatch.setattr(exports, "write_table", full)
    assert "cannot write to out: No space" in run("fit study --lam 0.2")[2]
    assert seen == [os.listdir()] == [["study"]]
