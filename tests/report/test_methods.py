"""The methods must say what was really done, and go on saying it."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
import yaml

import torchmgm
from torchmgm._prose import steps
from torchmgm._prose.references import REFERENCES

FORMATS = Path(__file__).parents[1] / "formats"
CITATION = re.compile(r"[A-Z]\w+(?: and [A-Z]\w+| et al\.)? (?:19|20)\d\d")
pytestmark = pytest.mark.filterwarnings("ignore")


def matrices():
    return torchmgm.simulate(12, 8, 6).data


def series(n=4, q=200, seed=0, graph="band"):
    return torchmgm.simulate(n, 6, q, graph, "ar1", seed=seed).data


def subjects(graph="band", first=0):
    return [series(1, 200 + 10 * (seed % 6), seed, graph) for seed in range(first, first + 6)]


def with_gaps():
    x = matrices().numpy().copy()
    x[::4, 0] = np.nan
    return x


def group_with_gaps(first):
    complete, *others = subjects(first=first)[:4]
    complete[0, 0, ::9] = np.nan
    return torchmgm.fit_group([complete, *others], missing="allow")


def compared(**options):
    return torchmgm.compare(subjects(), subjects("empty", 6), permutations=200, **options)


def fit(**options):
    return lambda: torchmgm.fit(matrices(), **options)


CASES = {
    "default": (fit(), ["12 samples of 8 × 6", "Efron 2008", "decided from the data"], ["lasso"]),
    "fdr": (fit(fdr=0.07, whiten=False), ["false discovery rate of 0.07", "not whitened"], ["Efron", "decided"]),
    "lam": (fit(lam=(0.1, 0.25), rule="or"), ["λ = 0.1", "λ = 0.25", "OR rule", "not control"], ["tested"]),
    "density": (fit(density=0.2, scale="center"), ["0.2 of the pairs", "kept their units"], ["unit variance"]),
    "cv": (fit(select="cv-1se", folds=3, seed=7), ["3 folds with the seed 7", "one-standard-error"], []),
    "ebic": (fit(method="gemini", gamma=0.25), ["Zhou 2014", "γ = 0.25"], ["AND rule"]),
    "stars": (fit(select="stars", subsamples=4), ["Liu et al. 2010", "4 subsamples"], []),
    "flip-flop": (fit(lam=0.2, method="flipflop"), ["Yin and Li 2012"], ["whitened", "stayed"]),
    "tuned flip-flop": (fit(density=0.2, method="flipflop", modes="row"), ["penalties stayed at 0.25"], []),
    "ranks": (fit(scale="rank", modes="row"), ["normal scores"], ["column"]),
    "prior": (fit(fdr=0.1, prior=1.0 - np.eye(8)[::-1]), ["4 pairs forbidden", "Genovese"], []),
    "gaps": (lambda: torchmgm.fit(with_gaps(), missing="allow"), ["3.1% were missing", "Dempster"], []),
    "runs": (
        lambda: torchmgm.fit(torchmgm.Trials([series(1, q)[0] for q in (150, 300)], sfreq=100), whiten="ar"),
        ["2 runs of 6 nodes × 150 to 300 time points at 100 Hz", "filter of order 1", "no evoked response was looked"],
        ["decided", "chance"],
    ),
    "band": (
        lambda: torchmgm.fit(series(), band="beta", sfreq=100, lagged=True),
        ["13–30 Hz", "Nolte", "4 trials of 6 nodes × 200 time points at 100 Hz"],
        ["separable"],
    ),
    "path": (lambda: torchmgm.path(matrices(), "col", [0.3, 0.1]), ["column graph", "2 penalties from 0.3"], []),
    "group": (lambda: torchmgm.fit_group(subjects()), ["6 subjects", "200 to 250 time points", "Smyth"], []),
    "group fdr": (lambda: torchmgm.fit_group(subjects(), fdr=0.05), ["Student's t-test"], ["Smyth", "moderat"]),
    "group band": (lambda: torchmgm.fit_group(subjects(), fdr=0.05, band="beta", sfreq=100), ["Hotelling's"], []),
    "cut": (
        lambda: torchmgm.compare(subjects(), [series(1, 600, seed) for seed in range(6, 12)], permutations=50),
        ["200 to 250 time points, once the longer recordings had been cut"],
        [],
    ),
    "fitted groups": (
        lambda: torchmgm.compare(*(torchmgm.fit_group(subjects("empty", first)) for first in (0, 6)), permutations=50),
        ["No lost direction"],
        ["low-rank", "missing", "cut"],
    ),
    "referenced groups": (
        lambda: torchmgm.compare(
            *([x - x.mean(1, keepdim=True) for x in subjects("empty", first)] for first in (0, 6)), permutations=50
        ),
        ["set aside 1 direction"],
        [],
    ),
    "too few for a term": (
        lambda: torchmgm.fit(torchmgm.simulate(5, 40, 10).data, latent=np.ones((40, 1)), modes="row"),
        ["No lost direction", "observations are too few"],
        ["set aside 1"],
    ),
    "required": (fit(fdr=0.1, prior=np.where(np.eye(8)[::-1], np.inf, 1)), ["whatever the data said"], []),
    "cancelling": (
        lambda: compared(paired=True, covariates={"age": [*range(6)] * 2, "site": [1] * 12}),
        ["age, as a number, which is equal within each pair", "site, as a number, which is constant"],
        [],
    ),
    "groups with gaps": (
        lambda: torchmgm.compare(*(group_with_gaps(first) for first in (0, 6)), permutations=50),
        ["missing at random"],
        [],
    ),
    "subject": (lambda: torchmgm.fit_group(subjects())[0], ["from the other subjects"], ["Efron"]),
    "group lasso": (lambda: torchmgm.fit_group(subjects(), 0.2), ["over half of the subjects"], ["Smyth"]),
    "difference": (
        lambda: compared(sides=("ill", "well"), covariates={"age": np.arange(12) ** 2 % 7}, seed=3),
        ["ill (6 subjects) and well (6 subjects)", "age, as a number", "200 permutations", "seed 3", "Freedman"],
        ["sign flips"],
    ),
    "paired": (
        lambda: compared(paired=True, correction="max"),
        ["sign flips", "Nichols", "200 to 250 time points", "decided from the data"],
        ["Freedman", "Benjamini"],
    ),
    "trials": (
        lambda: torchmgm.compare(series(8), series(8, seed=1), correction="nbs", threshold=2.5, permutations=100),
        ["8 trials", "6 × 200", "that source alone", "|t| > 2.5", "Zalesky"],
        [],
    ),
    "arrows": (
        lambda: torchmgm.fit_directed(series(), lags=2, fdr=0.2, time_reversal=True),
        ["4 trials of 6 nodes × 200 time points", "2 lags", "given in advance", "rate of 0.2", "Haufe"],
        ["Efron"],
    ),
}


@pytest.mark.parametrize(("make", "said", "unsaid"), CASES.values(), ids=CASES)
def test_the_methods_follow_the_fit_and_are_stored_with_it(make, said, unsaid, tmp_path, monkeypatch):
    result, release = make(), torchmgm.__version__
    paragraph, references = result.methods().split("\n\nReferences\n")
    assert [words for words in [*said, f"torchmgm {release}"] if words not in paragraph] == []
    assert [words for words in [*unsaid, "\n", "None", "nan ", "older file"] if words in paragraph] == []
    assert references.splitlines() == sorted({REFERENCES[name] for name in CITATION.findall(paragraph)}, key=order)

    result.save(tmp_path / "saved.npz")
    before = result.methods(), repr(result)
    monkeypatch.setattr(torchmgm, "__version__", "9.9")
    monkeypatch.setitem(steps.SCALES, "standardize", "A later release scales otherwise.")
    loaded = type(result).load(tmp_path / "saved.npz")
    assert (loaded.methods(), repr(loaded)) == before


def order(reference):
    return list(REFERENCES.values()).index(reference)


def test_the_figures_are_the_results_own():
    x = series(q=400)
    result = torchmgm.fit(x - x.mean(1, keepdim=True), modes="row")
    made, text = result.decisions(), result.methods()
    assert f"has {result.graph().number_of_edges()} edges among 6 nodes" in text
    assert f"effective sample size {made['effective_size']:,.0f}" in text
    assert f"set aside {made['directions']} direction" in text


def test_a_difference_says_which_side_is_higher():
    difference = compared(sides=("chain", "empty"), alpha=0.2)
    effects = [effect for *_, effect in difference.graph().edges(data="effect")]
    higher, lower = sum(effect > 0 for effect in effects), sum(effect < 0 for effect in effects)
    assert higher != lower
    for text in (difference.methods(), repr(difference)):
        assert (f"{higher} higher in chain" in text, f"{lower} higher in empty" in text) == (higher > 0, lower > 0)


def test_a_difference_says_where_an_evoked_response_was_removed():
    wave = 5 * torch.sin(torch.arange(series(1).shape[-1]) / 4)
    subjects = [series(4, seed=seed) + wave * (seed < 3) for seed in range(10)]
    fitted = [torchmgm.fit(each, modes="row", whiten="ar", latent=0) for each in subjects]
    count = sum(each.decisions()["evoked"] for each in fitted)
    assert 3 <= count < 10
    for given, options in ((subjects, {"whiten": "ar"}), (fitted, {})):
        text = torchmgm.compare(given[::2], given[1::2], permutations=50, **options).methods()
        assert f"(any evoked response) was removed in {count} subjects of 10." in text
    of_trials = torchmgm.compare(series(8) + wave, series(8, seed=1) + wave, permutations=50).methods()
    assert "all trials of both sides (any evoked response) was removed." in of_trials


def test_sides_are_named_by_their_conditions_unless_told_otherwise():
    a, b = (torchmgm.Trials(series(8, seed=seed), conditions=[name] * 8) for seed, name in enumerate(["go", "stop"]))
    assert torchmgm.compare(a, b, permutations=50).sides == ("go", "stop")
    assert torchmgm.compare(a.data, b, permutations=50).sides == ("a", "b")
    for wrong in ("ab", ["one"], ["same", "same"]):
        with pytest.raises(ValueError, match="sides must be two different names"):
            torchmgm.compare(a, b, sides=wrong)


def test_the_trainer_gives_the_same_methods_and_a_checkpoint_keeps_its_warnings(tmp_path):
    x = matrices()
    x[:, 2] = 0
    model = torchmgm.MatrixNSModule(fdr=0.1)
    trainer = pl.Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, max_epochs=50)
    trainer.fit(model, torchmgm.TensorDataModule(x, batch_size=6))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    result = torchmgm.MatrixNSModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True).result()
    assert result.methods() == torchmgm.fit(x, fdr=0.1).methods()
    result.report(tmp_path / "a.html")
    assert "so left without edges: row 2" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("kind", "file", "lacking"),
    [
        (torchmgm.Result, "result_default_v1.npz", "whether an evoked response was removed"),
        (torchmgm.Result, "result_band_v2.npz", "the test"),
        (torchmgm.Result, "result_patterns_v3.npz", "the warnings"),
        (torchmgm.PenaltyPath, "path_v1.npz", "the data's size"),
        (torchmgm.GroupResult, "../groups/formats/group_v1.npz", "the subjects' filters"),
        (torchmgm.Difference, "../groups/formats/difference_v1.npz", "any covariates"),
        (torchmgm.DirectedResult, "../directed/directed_v1.npz", "the data's size"),
    ],
)
def test_an_older_file_says_what_it_did_not_record(kind, file, lacking, tmp_path):
    result = kind.load(FORMATS / file)
    text = result.methods()
    assert re.search(rf"did not record the release.*{lacking}", text)
    assert torchmgm.__version__ not in text
    result.save(tmp_path / "again.npz")
    assert kind.load(tmp_path / "again.npz").methods() == text
    result.report(tmp_path / "report.html")
    assert "did not record its warnings" in (tmp_path / "report.html").read_text()


def test_the_citation_file_has_this_release_and_the_papers_authors():
    citation = yaml.safe_load((FORMATS.parents[1] / "CITATION.cff").read_text())
    paper = citation["preferred-citation"]
    authors = ", ".join(f"{each['family-names']} {each['given-names'][0]}" for each in paper["authors"])
    assert citation["version"] == torchmgm.__version__
    assert REFERENCES["Shin et al. 2025"].lower().startswith(f"{authors} ({paper['year']}). {paper['title']}".lower())


def test_what_reading_warned_of_reaches_the_report(tmp_path):
    frame = pd.DataFrame(series(1)[0].T.numpy(), columns=["Fp1", "Fp2", "F3", "F4", "C3", "C4"]).assign(Trigger=0)
    with pytest.warns(torchmgm.DataWarning, match="Trigger"):
        trials = torchmgm.load(frame)
    torchmgm.fit(trials).report(tmp_path / "report.html")
    assert "Trigger" in (tmp_path / "report.html").read_text()
