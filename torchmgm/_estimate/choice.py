"""From the settings to each mode's penalty, or to its edges where tests decide them."""

import copy
from dataclasses import replace

from torchmgm._estimate.methods import Estimator, FlipFlop
from torchmgm._estimate.settings import CROSS_VALIDATIONS, Settings
from torchmgm._inference.edge_tests import EdgeTests, plain_tests
from torchmgm._inference.graph import TestedGraph, by_fdr, by_posterior
from torchmgm._solvers.solutions import Solutions
from torchmgm._storage.records import Choice
from torchmgm._tuning import criteria, resampling
from torchmgm._tuning.record import Selection, as_penalties


def solve(estimator: Estimator, settings: Settings) -> tuple[dict[int, Choice], dict[int, Solutions]]:
    """Each mode's choice and coefficients."""
    choices, solutions = choose(estimator, settings)
    if isinstance(estimator, FlipFlop) and settings.criterion == "lam":
        return choices, estimator.solve_jointly(
            [settings.of_mode("lam", mode) for mode in estimator.moments.plan.modes]
        )
    estimator = _with_tests(estimator, {mode: choice.tests for mode, choice in choices.items() if choice.tests})
    for mode in sorted(choices.keys() - solutions.keys()):
        solutions[mode] = estimator.trace(mode, choices[mode].selection.lam[..., None])
    return choices, solutions


def choose(estimator: Estimator, settings: Settings) -> tuple[dict[int, Choice], dict[int, Solutions]]:
    """Each mode's choice, and the coefficients of those whose edges tests chose."""
    moments, modes = estimator.moments, estimator.moments.plan.wanted
    tests = {
        mode: plain_tests(moments.grams[mode], moments.effective_sizes[mode])
        for mode in modes
        if settings.tests_edges or settings.of_mode("latent", mode)
    }
    if not settings.tests_edges:
        selections = _choose_penalties(_with_tests(estimator, tests), settings, modes)
        return {mode: Choice(selections[mode], tests=tests.get(mode)) for mode in modes}, {}
    choices, refits = {}, {}
    for mode, each in tests.items():
        found = by_fdr(moments, mode, each, settings.fdr) if settings.fdr else by_posterior(moments, mode, each)
        if isinstance(found, TestedGraph):
            choices[mode] = Choice(Selection(as_penalties(0.0), expected_fdr=found.expected_fdr), True, each)
            refits[mode] = found.refit
        else:
            choices[mode] = Choice(Selection(as_penalties(found)))
    return choices, refits


def _with_tests(estimator: Estimator, tests: dict[int, EdgeTests]) -> Estimator:
    """The same method, on the Gram matrices from which directions were set aside."""
    estimator, moments = copy.copy(estimator), estimator.moments
    estimator.moments = replace(moments, grams={**moments.grams, **{mode: tests[mode].gram for mode in tests}})
    return estimator


def _choose_penalties(estimator: Estimator, settings: Settings, modes: tuple[int, ...]) -> dict[int, Selection]:
    criterion, rule = settings.criterion, settings.rule
    if criterion == "lam":
        return {mode: Selection(as_penalties(settings.of_mode("lam", mode))) for mode in modes}
    if criterion == "density":
        return {mode: criteria.by_density(estimator, mode, settings.of_mode("density", mode), rule) for mode in modes}
    grids = {mode: as_penalties(settings.lams) if settings.lams else estimator.grid(mode) for mode in modes}
    if criterion in CROSS_VALIDATIONS:
        return resampling.by_cross_validation(
            estimator,
            grids,
            settings.folds,
            settings.seed,
            per_node="node" in criterion,
            one_se="1se" in criterion,
        )
    if criterion == "stars":
        return resampling.by_stars(estimator, grids, settings.subsamples, settings.instability, rule, settings.seed)
    return {mode: criteria.by_ebic(estimator, mode, grids[mode], settings.gamma, rule) for mode in modes}
