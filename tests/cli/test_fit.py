import csv
import inspect
import os
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import torchmgm
from torchmgm._cli import exports, main
from torchmgm._cli.arguments import build_parser
from torchmgm._cli.folder import OutputFolder

QUICK = ["--lam", "0.1", "--modes", "row"]


@pytest.fixture(autouse=True)
def samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = torchmgm.simulate(30, 8, 10).data
    np.save("x.npy", x.numpy())
    return x


def fit(*options, source="x.npy"):
    return main(["fit", str(source), "--out", "out", *options])


def contents(folder="out"):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def write_table(x, names, headers=("trial", "channel", "time", "value")):
    cells = pd.MultiIndex.from_product([range(len(x)), names, np.arange(-2, 8) / 10], names=headers[:3])
    pd.Series(x[:, : len(names)].flatten(), cells, name=headers[3]).to_csv("x.csv")


def test_with_no_options_the_files_hold_the_default_fit(samples, capsys):
    assert fit() == 0
    result = torchmgm.fit(samples)
    assert repr(result) in capsys.readouterr().out
    assert len(contents()) == 10
    assert b"Partial correlation between" in contents()["report.html"]
    assert torchmgm.Result.load("out/result.npz").settings == result.settings
    for mode in ("row", "col"):
        expected = result.graph(mode)
        table = pd.read_csv(f"out/{mode}_edges.csv", float_precision="round_trip")
        assert len(table) > 0
        assert table.weight.abs().is_monotonic_decreasing
        assert nx.utils.edges_equal(nx.from_pandas_edgelist(table, edge_attr=True).edges.data(), expected.edges.data())
        assert nx.utils.edges_equal(nx.read_graphml(f"out/{mode}.graphml", int).edges.data(), expected.edges.data())
        for kind in ("graph", "heatmap"):
            assert np.asarray(Image.open(f"out/{mode}_{kind}.png").convert("L")).std() > 10


def test_every_option_of_fit_and_load_has_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--help"])
    words = capsys.readouterr().out.replace(",", " ").split()
    names = {*inspect.signature(torchmgm.fit).parameters, *inspect.signature(torchmgm.load).parameters}
    assert {name for name in names if f"--{name}" not in words} == {"x", "source", "distributed"}


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--lam 0.1,0.2 --no-whiten", {"lam": [0.1, 0.2], "whiten": False}),
        ("--modes row,2 --folds 3 --lams 0.5", {"modes": ["row", 2], "folds": 3, "lams": [0.5]}),
        ("--folds a,b,a --condition S1,x --condition S2", {"folds": ["a", "b", "a"], "condition": ["S1,x", "S2"]}),
        ("--no-evoked --latent 3,auto", {"evoked": False, "latent": [3, "auto"]}),
        ("--columns value=mV,subject=", {"columns": {"value": "mV", "subject": None}}),
    ],
)
def test_lists_are_parsed(words, expected):
    options = vars(build_parser().parse_args(["fit", "x", "--out", "o", *words.split()]))
    assert options == {"command": "fit", "source": "x", "out": Path("o"), **expected}


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--whiten x", {"source": "x", "whiten": True}),
        ("--whiten ar", {"source": "ar", "whiten": True}),
        ("--whiten ar x", {"source": "x", "whiten": "ar"}),
        ("x --whiten ar", {"source": "x", "whiten": "ar"}),
        ("--whiten=ar ar", {"source": "ar", "whiten": "ar"}),
        ("x --band 8,13 --band theta,13-30", {"source": "x", "band": [(8, 13), "theta", (13, 30)]}),
    ],
)
def test_whitening_and_bands_are_parsed(words, expected):
    options = vars(build_parser().parse_args(["fit", *words.split(), "--out", "o"]))
    assert options == {"command": "fit", "out": Path("o"), **expected}


@pytest.mark.usefixtures("no_pictures")
def test_a_lagged_bands_edges_have_the_part_that_was_tested():
    x = np.random.default_rng(0).normal(size=(1, 4, 4000))
    x[0, 1, 2:] += x[0, 0, :-2]
    np.save("series.npy", x)
    assert fit("--band", "alpha", "--sfreq", "100", "--lagged", "--fdr", "0.001", source="series.npy") == 0
    (edge,) = pd.read_csv("out/row_edges.csv").itertuples()
    assert edge.imaginary_coherency == pytest.approx(edge.coherence * abs(np.sin(edge.phase)))


@pytest.mark.usefixtures("no_pictures")
def test_unequal_runs_give_the_row_graph_and_what_was_set_aside(samples):
    Path("runs").mkdir()
    for index, run in enumerate(torch.cat(list(samples), 1).split([180, 120], 1)):
        np.savetxt(f"runs/run{index}.txt", run - run.mean(0))
    assert fit("--whiten", "ar", "--latent", "1", source="runs") == 0
    result = torchmgm.Result.load("out/result.npz")
    assert (result.modes, result.settings["whiten"]) == ((0,), "ar")
    np.testing.assert_allclose(pd.read_csv("out/row_latent.csv").pattern_1, result.latent()[:, 0])


def test_options_reach_load_and_fit(samples):
    write_table(samples, list("abcd"), headers=list("wxyz"))
    options = "--columns w,x,y,z --channels c,a,b --window -0.1,0.4 --lam 0.05,0.2 --scale center --modes 0"
    assert fit(*options.split(), source="x.csv") == 0
    expected = torchmgm.fit(samples[:, [2, 0, 1], 1:7], 0.05, scale="center").coef()
    assert expected.any()
    torch.testing.assert_close(torchmgm.Result.load("out/result.npz").coef(), expected)


def test_names_stay_text(samples):
    names = ["=1+1", "<b>x</b>", "$a_$", "@a", "-b", "'c", 'é,"d"', "e\x07f"]
    write_table(samples, names)
    assert fit("--lam", "0.001", "--modes", "row", source="x.csv") == 0
    with open("out/row_edges.csv", encoding="utf-8", newline="") as file:
        cells = {name for row in list(csv.reader(file))[1:] for name in row[:2]}
    assert cells == {"'=1+1", "<b>x</b>", "$a_$", "'@a", "'-b", "''c", 'é,"d"', "e\x07f"}
    assert set(nx.read_graphml("out/row.graphml")) == {*names[:-1], r"e\x07f"}


def test_an_empty_graph_keeps_its_header_and_nodes():
    assert fit("--lam", "5", "--modes", "row") == 0
    assert list(pd.read_csv("out/row_edges.csv")) == ["source", "target", "weight", "partial_correlation", "pvalue"]
    assert len(nx.read_graphml("out/row.graphml")) == 8


def test_an_earlier_fit_is_replaced_only_on_request_and_then_wholly(capsys):
    assert fit("--lam", "0.1", "--modes", "col") == 0
    Path("out/notes.txt").write_text("mine")
    before = contents()
    assert fit(*QUICK) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert contents() == before
    assert fit(*QUICK, "--overwrite") == 0
    assert [name for name in contents() if not name.startswith(("row", "result", "report"))] == ["notes.txt"]


@pytest.mark.parametrize(("failure", "status"), [(OSError("No space left on device"), 1), (KeyboardInterrupt(), 130)])
def test_a_failure_while_writing_changes_nothing(monkeypatch, failure, status):
    def fail(graph, target):
        target.write_text("half")
        raise failure

    monkeypatch.setattr(exports, "_write_graphml", fail)
    assert fit(*QUICK) == status
    assert os.listdir() == ["x.npy"]
    Path("out").mkdir()
    Path("out/result.npz").write_text("earlier")
    assert fit(*QUICK, "--overwrite") == status
    assert contents() == {"result.npz": b"earlier"}


@pytest.mark.parametrize("step", range(4))
@pytest.mark.parametrize("as_signal", [False, True])
@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_while_moving_files_leaves_all_old_or_all_new(monkeypatch, step, as_signal):
    old, new = {"row_edges.csv": b"old", "col_edges.csv": b"old"}, {"row_edges.csv": b"new", "result.npz": b"new"}
    moves, replace = iter(range(99)), Path.replace

    def interrupted(file, target):
        replace(file, target)
        if next(moves) == step:
            signal.raise_signal(signal.SIGINT) if as_signal else signal.default_int_handler(signal.SIGINT, None)

    def publish(files):
        with OutputFolder(Path("out"), Path.is_file, overwrite=True).staging() as staging:
            for name, content in files.items():
                (staging / name).write_bytes(content)

    publish(old)
    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        publish(new)
    assert contents() == (new if as_signal else old)


def test_figures_that_the_user_made_are_spared_and_stale_ones_of_our_own_are_not():
    assert fit(*QUICK, "--figures", "svg,pdf") == 0
    theirs = {"col_graph.pdf": b"mine", "row_brain.png": b"mine"}
    for name, content in theirs.items():
        Path("out", name).write_bytes(content)
    assert fit(*QUICK, "--overwrite") == 0
    assert theirs.items() <= contents().items()
    assert [name for name in contents() if name.endswith((".svg", ".pdf"))] == ["col_graph.pdf"]


def test_the_input_is_never_overwritten(samples, capsys):
    Path("out").mkdir()
    np.savez("out/result.npz", samples.numpy())
    assert fit("--overwrite", source="out/result.npz") == 1
    assert "would replace the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit nothing.npy --out out", "no such file"),
        ("fit x.npy --out x.npy", "is a file"),
        ("fit x.npy --out x.npy/deeper", "cannot write to"),
        ("fit x.npy --out out --lam 0.1 --fdr 0.1", "only one of"),
        ("fit x.npy --out out --lam -1", "non-negative"),
        ("fit x.npy --out out --lam 0.1,big", "'big' is not a number"),
        ("fit x.npy --out out --subject s", "does not apply"),
        ("fit x.npy", "--out"),
        ("demo --out x.npy", "is a file"),
        ("demo --lam -1", "non-negative"),
        ("", "required"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing(words, cause, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(words.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code in (1, 2)
    assert line.startswith("torchmgm: error: ")
    assert cause in line
    assert os.listdir() == ["x.npy"]


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(samples, capsys):
    np.save("x.npy", samples[[0, *range(30)]].numpy())
    assert fit(*QUICK) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchmgm: warning: ")


@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"], ["demo", "--help"]])
def test_help_imports_nothing_heavy(words):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchmgm", *words], capture_output=True, text=True
    )
    assert done.stdout.startswith("usage: torchmgm")
    assert not {line.split()[-1] for line in done.stderr.splitlines()} & {"torch", "numpy", "matplotlib"}


def test_the_papers_eeg(uci_archive):
    assert fit("--subject", "co2c0000337", "--condition", "S1 obj", "--lam", "0.0313,0.25", source=uci_archive) == 0
    assert [len(pd.read_csv(f"out/{mode}_edges.csv")) for mode in ("row", "col")] == [207, 255]
