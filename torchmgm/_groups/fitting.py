"""``fit_group``: the population's graphs, and each subject's."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from torchmgm._base.matrices import pairs
from torchmgm._base.names import fold
from torchmgm._base.ranks import ALONE, Ranks
from torchmgm._base.validation import Name, mode_label
from torchmgm._base.warnings import SelectionWarning, recorded, warn
from torchmgm._estimate.fitting import fit
from torchmgm._estimate.result import Result
from torchmgm._estimate.settings import Settings
from torchmgm._groups import absences, audit, borrowing, population
from torchmgm._groups.estimates import SampleCorrelation, square
from torchmgm._groups.results import GroupResult
from torchmgm._groups.subjects import OF_LONE_GRAPHS, Subjects, Visitor, blaming, every_row, order_of
from torchmgm._inference.edge_tests import benjamini_hochberg, p_values
from torchmgm._inference.graph import refit
from torchmgm._inference.posterior import best_expected_f1
from torchmgm._storage.groups import ModeGroup, Nodes
from torchmgm._storage.provenance import Provenance, notices_of

_NEIGHBOUR_FDR = 0.1  # lenient, for a false neighbour only costs some subjects' values


def fit_group(subjects: Any, lam: Any = None, *, distributed: bool = False, **options: Any) -> GroupResult:
    """Estimate the population's graph, with the subject as the unit, and each subject's own.

    Args:
        subjects: a list or dict of anything that ``fit`` takes, where one matrix is one recording; or trials that
            carry ``.subjects``. Rows line up by name.
        lam, options: ``fit``'s. By default and with ``fdr``, each subject's graph borrows strength from the others.
            With a penalty, each is ``fit``'s own, and the group's has the edges that most subjects have.
        distributed: every process of the default ``torch.distributed`` group passes all the subjects, fits its
            share of them, and gets the same result.
    """
    with recorded() as notices:
        group = _fit_group(subjects, options | {"lam": lam}, distributed)
    group._provenance = group._provenance.warned(notices)
    return group


def _fit_group(subjects: Any, options: dict[str, Any], distributed: bool) -> GroupResult:
    settings = Settings(**options)
    if settings.prior is not None:
        raise ValueError("fit_group takes no prior=: each subject's prior is what the others show")
    allows_gaps = settings.missing == "allow"
    study = Subjects.of(subjects, allows_gaps=allows_gaps)
    ranks, rows = _join_ranks(study, allows_gaps) if distributed and len(study) else (ALONE, ())
    visitor = Visitor(every_row({"subject": study}) if allows_gaps else rows, allows_gaps=allows_gaps)
    if len(study) < absences.FEWEST_SUBJECTS:
        raise ValueError(
            f"{len(study)} subjects are too few to tell how subjects vary: that takes {absences.FEWEST_SUBJECTS}"
        )
    results = _fit_each(study, options, visitor, ranks)
    first, records = next(iter(results.values())), {}
    for mode in _shared_modes(results, asked=settings.modes is not None):
        records[mode] = _fit_mode(list(results.values()), mode, settings)
    if any(record.edges.any() for record in records.values()):
        visitor.drop_doubts_of_lone_graphs()
    visitor.warn()
    for flag in (audit.flag_duplicates, audit.flag_unequal_rates, audit.flag_short):
        flag(visitor.footprints)
    nodes = Nodes({mode: first.names(mode) for mode in records}, first._positions, len(first._names))
    return GroupResult(records, nodes, asdict(settings), results, Provenance.now().warned(notices_of(subjects)))


def _join_ranks(study: Subjects, allows_gaps: bool) -> tuple[Ranks, Sequence[Name]]:
    """A rank that was given only its own part would fit a share of that, so the first subjects are compared too."""
    first = study.trials(study.names[0], allows_gaps=allows_gaps)
    ranks = Ranks.world(first.runs[0].device)
    ranks.require_same(
        (study.names, f"{first.runs[0].double().nan_to_num().norm():.6g}"), "the subjects and their data"
    )
    return ranks, first.names[0]


def _fit_each(study: Subjects, options: Mapping[str, Any], visitor: Visitor, ranks: Ranks) -> dict[Name, Result]:
    own, failure = [], None
    try:
        own = visitor.map(lambda trials: fit(trials, **options), study.only(study.names[ranks.share(len(study))]))
    except Exception as error:  # raised below on every rank, so that none is left waiting
        failure = error
    parts = ranks.gather((own, visitor.warnings, visitor.footprints, failure))
    if failures := [failure for *_, failure in parts if failure is not None]:
        raise failures[0]
    visitor.warnings = [warning for _, warnings, *_ in parts for warning in warnings]
    visitor.footprints = {name: each for *_, footprints, _ in parts for name, each in footprints.items()}
    return dict(zip(study.names, (result for results, *_ in parts for result in results), strict=True))


def _shared_modes(results: Mapping[Name, Result], asked: bool) -> list[int]:
    """Unless it was ``asked`` for, a mode whose nodes differ between subjects, as times may, has no group graph."""
    first, modes = next(iter(results.values())), []
    for mode in first.modes:
        unlike = [
            name
            for name, each in results.items()
            if mode not in each.modes or _folded(each, mode) != _folded(first, mode)
        ]
        if not unlike:
            modes.append(mode)
        elif asked:
            with blaming(f"subject {unlike[0]}"):
                order_of(results[unlike[0]].names(mode), first.names(mode), mode)
                raise ValueError(f"its {mode_label(mode)} nodes are in another order than the first one's")
        else:
            warn(f"the group has no {mode_label(mode)} graph, because subject {unlike[0]} differs in those nodes")
    return modes


def _folded(result: Result, mode: int) -> list[Name]:
    return [fold(name) if isinstance(name, str) else name for name in result.names(mode)]


def _fit_mode(results: Sequence[Result], mode: int, settings: Settings) -> ModeGroup:
    """The group's graph. Where tests choose the edges, the results take the graphs that they borrow."""
    partial = torch.stack([pairs(result._tests(mode).partial).cpu() for result in results])
    if not partial.shape[1]:
        return ModeGroup(torch.zeros(1, 1, dtype=torch.bool), *torch.ones(3, 1, 1, dtype=torch.float64))
    tested = partial.imag if settings.lagged else partial
    has = _pairs_shown(results, mode, tested)
    tested, known = tested.where(has, torch.nan), has.sum(0) >= absences.FEWEST_SUBJECTS
    pvalues = square(population.mean_pvalues(tested).where(known, torch.nan), 1)
    if borrows := settings.criterion in ("bayes", "fdr"):
        noise = (1 / _sizes(results, mode)).mean().item() / (1 + settings.lagged)
        edges = population.shared_edges(tested, noise)
        _borrow([result for result in results if result._fit(mode).choice.tested], mode, edges, settings.fdr)
    share = (_edges_of(results, mode) & has & known).sum(0, dtype=torch.float64) / has.sum(0).clamp(min=1)
    if settings.fdr:
        edges = pairs(benjamini_hochberg(pvalues, settings.fdr))
    elif settings.density is not None:
        ranking = (share + population.summary(tested)[1].abs() / (2 * len(results))).argsort(descending=True).argsort()
        edges = known & (ranking < round(settings.of_mode("density", mode) * len(share)))
    elif not borrows:
        edges = share > 0.5
    if not edges.any():
        warn(f"the group's {mode_label(mode)} graph is empty: the subjects agree on no edge", SelectionWarning)
    mean = population.summary(partial.where(has, torch.nan))[1].where(known, torch.nan)
    return ModeGroup(square(edges, False), pvalues, square(mean, 0), square(share, 0))


def _pairs_shown(results: Sequence[Result], mode: int, values: Tensor) -> Tensor:
    """``(subjects, pairs)`` bool. One that lacks a node shows neither its pairs, nor those that may stand in for it.

    Those are the pairs among its neighbours, as the subjects that have it show them.
    """
    units = [SampleCorrelation.of(own.gram, 0, own.gaps) for own in (result._fit(mode) for result in results)]
    has = torch.stack([~pairs(unit.unknown) for unit in units])
    if has.all():
        return has
    edges = benjamini_hochberg(square(population.mean_pvalues(values.where(has, torch.nan)), 1), _NEIGHBOUR_FDR)
    return has & ~torch.stack([pairs(absences.stand_ins(edges, unit.absent)) for unit in units])


def _borrow(results: Sequence[Result], mode: int, shared: Tensor, fdr: float | None) -> None:
    """With ``fdr``, Benjamini–Hochberg on ``p / w`` (Genovese et al. 2006), where ``w = (1 + π / mean π) / 2``.

    The prior ``π`` comes from the other subjects. Half of each weight is even, for a subject's edges of its own.
    """
    if not (results and shared.any()):
        return
    z = torch.stack([pairs(result._tests(mode).z).float().cpu() for result in results])
    signed = not results[0]._fit(mode).gram.is_complex()
    posteriors, priors = borrowing.edge_probabilities(
        z, _sizes(results, mode), shared, _edges_of(results, mode), signed
    )
    for result, own, posterior, prior in zip(results, z, posteriors, priors, strict=True):
        if fdr:
            weights = (1 + prior / prior.mean()) / 2
            edges, expected = benjamini_hochberg(square(p_values(own.double()) / weights, 1), fdr), None
        else:
            chosen, expected = best_expected_f1(posterior.numpy())
            edges = square(torch.from_numpy(chosen), False)
        _set_graph(result, mode, edges & square(own != 0, False), expected)


def _sizes(results: Sequence[Result], mode: int) -> Tensor:
    return torch.tensor([result._fit(mode).effective_size for result in results], dtype=torch.float64)


def _edges_of(results: Sequence[Result], mode: int) -> Tensor:
    return torch.stack([pairs(result.adjacency(mode)).cpu() for result in results])


def _set_graph(result: Result, mode: int, edges: Tensor, expected_fdr: float | None) -> None:
    own = result._fit(mode)
    choice = replace(own.choice, selection=replace(own.choice.selection, expected_fdr=expected_fdr))
    result._fits[mode] = replace(own, solution=refit(own.gram, edges.to(own.gram.device)), choice=choice)
    kept = tuple(each for each in result._provenance.warnings if not OF_LONE_GRAPHS.search(each))
    result._provenance = replace(result._provenance, warnings=kept, borrowed=(*result._provenance.borrowed, mode))
