import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import torch

import torchmgm
from tests import reference
from torchmgm._base import progress as _progress
from torchmgm._base import threads as _threads
from torchmgm._base.matrices import correlation_form
from torchmgm._solvers import lasso, nodewise, proximal

KINDS = ["random", "wide", "duplicates", "sums", "signs", "equicorrelated", "uneven", "near duplicates"]


def hard_gram(kind, seed):
    rng = np.random.default_rng(seed)
    p = int(rng.integers(3, 25))
    design = rng.normal(size=(3 * p, p)) + rng.normal(size=(3 * p, 1))
    if kind == "wide":
        design = design[: max(2, p // 3)]
    elif kind == "duplicates":
        design = design[:, rng.integers(0, max(2, p // 2), p)] * rng.choice([-1, 1], p)
    elif kind == "sums":
        design = design[:, :3] @ rng.integers(-1, 2, (3, p)) + np.eye(p)[0] * design[:, :1]
    elif kind == "signs":
        design = rng.choice([-1.0, 1.0], (6, p))
    elif kind == "equicorrelated":
        return torch.full((p, p), rng.uniform(0.1, 0.9), dtype=torch.float64).fill_diagonal_(1)
    elif kind == "uneven":
        design = design * 10 ** rng.uniform(-3, 3, p)
    elif kind == "near duplicates":
        design = design[:, rng.integers(0, 3, p)] + 1e-7 * rng.normal(size=design.shape)
    return torch.from_numpy(design.T @ design / len(design))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_compiled_paths_meet_the_kkt_conditions(kind):
    for seed in range(40):
        gram = hard_gram(kind, seed)
        lams = lasso.lam_max(gram) * torch.logspace(0, -4, 12, dtype=torch.float64)
        solutions = nodewise.trace(gram, lams)
        assert not solutions.support(0).any()
        assert solutions.support(-1).any()
        for step, lam in enumerate(lams.tolist()):
            assert reference.kkt_violation(gram, solutions.coef(step), lam) < 1e-10, (seed, step)


@pytest.mark.parametrize("kind", KINDS)
def test_proximal_solver_meets_the_kkt_conditions(kind):
    for seed in range(6):
        gram = hard_gram(kind, seed)
        for lam in (0.3 * lasso.lam_max(gram), 0.003 * lasso.lam_max(gram)):
            coef, violation = proximal.solve(gram, lam, 1e-9)
            assert violation <= 1e-9
            assert reference.kkt_violation(gram, coef, lam) < 1e-9, seed


def test_other_devices_solver_agrees_with_the_compiled_one(eeg, monkeypatch):
    compiled = torchmgm.path(eeg)
    monkeypatch.setattr(nodewise, "_is_compiled_for", lambda gram: False)
    portable = torchmgm.path(eeg)
    for step in range(1, len(compiled)):
        torch.testing.assert_close(portable.coef(step), compiled.coef(step), atol=1e-6, rtol=0)
        assert torch.equal(portable.adjacency(step), compiled.adjacency(step))


def test_both_solvers_take_batches(monkeypatch):
    grams = torch.stack([hard_gram("random", 0), hard_gram("uneven", 0) / 1e4])
    compiled = nodewise.solve(grams, 0.05)
    monkeypatch.setattr(nodewise, "_is_compiled_for", lambda gram: False)
    torch.testing.assert_close(nodewise.solve(grams, 0.05), compiled)
    assert all(reference.kkt_violation(gram, coef, 0.05) < 1e-10 for gram, coef in zip(grams, compiled, strict=True))


def test_no_penalty_gives_least_squares_even_when_supports_outgrow_the_buffer():
    design = torch.randn(400, 150, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    precision = (design.T @ design).inverse()
    expected = (-precision / precision.diag()[:, None]).fill_diagonal_(0)
    torch.testing.assert_close(nodewise.solve(design.T @ design, 0.0), expected)


def test_the_kkt_check_agrees_with_the_reference_on_a_wrong_answer():
    gram = correlation_form(hard_gram("random", 1))
    wrong = nodewise.solve(gram, 0.1)
    assert lasso.kkt_violation(gram, wrong, 0.2).item() == pytest.approx(reference.kkt_violation(gram, wrong, 0.2))
    assert lasso.kkt_violation(gram, wrong, 0.2) > 0.09


def test_running_out_of_rounds_is_reported(monkeypatch):
    monkeypatch.setattr(nodewise, "_is_compiled_for", lambda gram: False)
    monkeypatch.setattr(proximal, "_MAX_CHECKS", 1)
    with pytest.warns(torchmgm.ConvergenceWarning, match="KKT violation"):
        torchmgm.fit(torchmgm.simulate(), lam=1e-4)


@pytest.fixture(params=["torch's threads", "Python's threads"])
def either_team(request, monkeypatch):
    if request.param == "Python's threads":
        monkeypatch.setattr(_threads, "_torch_openmp", lambda: None)


@pytest.mark.parametrize("threads", [1, 3])
def test_the_solver_obeys_torchs_thread_count(threads, monkeypatch, either_team):
    used, before = set(), torch.get_num_threads()

    def slow_map(work, tasks, *rest):
        return _threads.map_threads(
            lambda task: (used.add(threading.get_ident()), time.sleep(0.02), work(task))[2], tasks, *rest
        )

    monkeypatch.setattr(nodewise, "map_threads", slow_map)
    torch.set_num_threads(threads)
    try:
        torchmgm.path(torchmgm.simulate())
    finally:
        torch.set_num_threads(before)
    assert len(used) == threads


def test_long_work_shows_a_progress_bar_and_short_work_none(x, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    torchmgm.path(x)
    capsys.readouterr()
    torchmgm.path(x)
    assert not capsys.readouterr().err
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    torchmgm.path(x)
    assert "nodes" in capsys.readouterr().err


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_stops_the_work_between_tasks(either_team):
    started = []

    def work(task):
        started.append(task)
        if task == 3:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        _threads.map_threads(work, range(500), 2, lambda: None)
    time.sleep(0.1)
    assert len(started) < 100


FORKING = """
import multiprocessing, torch, torchmgm
torch.set_num_threads(2)
x = torchmgm.simulate(20, 80, 60).data
def edges(_=None):
    return int(torchmgm.path(x).adjacency(20).count_nonzero()) + torchmgm.fit(x, 0.1).graph().size()
class Fitting(torch.utils.data.Dataset):
    __len__ = lambda self: 2
    __getitem__ = staticmethod(edges)
expected = edges()
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map(edges, range(2)) == [expected] * 2
for found in torch.utils.data.DataLoader(Fitting(), num_workers=2, multiprocessing_context="fork"):
    assert found.item() == edges() == expected
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
def test_solving_is_safe_after_a_fork_and_beside_loader_workers():
    subprocess.run([sys.executable, "-c", FORKING], check=True, timeout=90)
