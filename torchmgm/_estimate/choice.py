"""From the settings to each mode's penalty, or to its edges where tests decide them."""

from torchmgm._estimate.methods import Estimator
from torchmgm._estimate.settings import CROSS_VALIDATIONS, Settings
from torchmgm._inference.graph import TestedGraph, by_fdr, by_posterior
from torchmgm._solvers.solutions import Solutions
from torchmgm._storage.records import Choice
from torchmgm._tuning import criteria, resampling
from torchmgm._tuning.record import Selection, as_penalties


def choose(estimator: Estimator, settings: Settings) -> tuple[dict[int, Choice], dict[int, Solutions]]:
    """Each mode's choice, and the coefficients of those whose edges tests chose."""
    modes = estimator.moments.plan.wanted
    if settings.criterion not in ("fdr", "bayes"):
        return {mode: Choice(each) for mode, each in _choose_penalties(estimator, settings, modes).items()}, {}
    choices, refits = {}, {}
    for mode in modes:
        found = by_fdr(estimator.moments, mode, settings.fdr) if settings.fdr else by_posterior(estimator.moments, mode)
        if isinstance(found, TestedGraph):
            choices[mode] = Choice(Selection(as_penalties(0.0), expected_fdr=found.expected_fdr), tested=True)
            refits[mode] = found.refit
        else:
            choices[mode] = Choice(Selection(as_penalties(found)))
    return choices, refits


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
