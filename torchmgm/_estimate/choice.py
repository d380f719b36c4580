"""From the settings to each mode's penalty, or to its edges where tests decide them."""

import copy
from dataclasses import replace

from torchmgm._base.validation import mode_label
from torchmgm._base.warnings import SelectionWarning, warn
from torchmgm._estimate.methods import Estimator, FlipFlop
from torchmgm._estimate.settings import CROSS_VALIDATIONS, Settings
from torchmgm._inference import graph
from torchmgm._inference.coherence import widened
from torchmgm._inference.edge_tests import EdgeTests, plain_tests
from torchmgm._inference.set_aside import TooMuchLost, edge_tests_of
from torchmgm._moments.record import Moments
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
    if settings.tests_edges:
        outcomes = {mode: _by_tests(moments, settings, mode) for mode in modes}
        choices = {mode: choice for mode, (choice, _) in outcomes.items()}
        return choices, {mode: refit for mode, (_, refit) in outcomes.items() if refit is not None}
    tests = {}
    for mode in modes:
        if directions := settings.of_mode("latent", mode):
            try:
                tests[mode] = edge_tests_of(moments, mode, directions)
            except TooMuchLost as error:
                warn(f"{error}. Nothing was set aside.")
    selections = _choose_penalties(_with_tests(estimator, tests), settings, modes)
    return {mode: Choice(selections[mode], tests=tests.get(mode)) for mode in modes}, {}


def _by_tests(moments: Moments, settings: Settings, mode: int) -> tuple[Choice, Solutions | None]:
    """Where the tests do not hold, the default falls back on the lasso. A band has no lasso to fall back on."""
    gram, size, directions = moments.grams[mode], moments.effective_sizes[mode], settings.of_mode("latent", mode)
    can_fall_back, tests, doubt = settings.criterion == "bayes" and not gram.is_complex(), None, ""
    if directions == 0 and mode in moments.dependent:
        doubt = f"edge tests do not hold among the linearly dependent {mode_label(mode)} nodes"
    else:
        try:
            tests = edge_tests_of(moments, mode, directions, settings.lagged)
        except TooMuchLost as error:
            tests, doubt = error.tests, str(error)
    is_lost = bool(doubt)
    if not (is_lost and can_fall_back):
        tests = tests or plain_tests(gram, size, settings.lagged)
        if mode in moments.excess:
            tests = replace(tests, z=widened(tests.z, moments.excess[mode], gram.is_complex() and not settings.lagged))
        if settings.criterion == "density":
            found = graph.by_density(tests, settings.of_mode("density", mode))
        else:
            found = graph.by_fdr(tests, settings.fdr) if settings.fdr else graph.by_posterior(tests, size, mode)
            doubt = doubt or graph.doubt_of_density(found.edges, mode)
        if not (doubt and can_fall_back):
            if doubt:
                promise = f"fdr={settings.fdr}" if settings.fdr else "this graph"
                warn(f"{doubt}. So do not rely on {promise}.", SelectionWarning)
            selection = Selection(as_penalties(0.0), expected_fdr=found.expected_fdr)
            return Choice(selection, True, tests, is_lost), graph.refit(tests.gram, found.edges)
    lam = graph.cautious_penalty(gram, size)
    warn(f"{doubt}. The graph is the lasso's at lam={lam:.3g}; pass lam= or density= for another.", SelectionWarning)
    return Choice(Selection(as_penalties(lam)), False, tests, is_lost), None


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
