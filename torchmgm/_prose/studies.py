"""The summary and the methods of a ``GroupResult`` and of a ``Difference``. docs/groups.md has the steps."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from torchmgm._base.validation import mode_label
from torchmgm._prose import graphs, steps
from torchmgm._prose.references import with_references
from torchmgm._prose.words import counted, earlier_steps, graph_name, listed, size_of, software, spanned, unrecorded

if TYPE_CHECKING:
    from torchmgm._estimate.settings import Settings
    from torchmgm._groups.results import Difference, GroupResult

_CORRECTIONS = {
    "fdr": "a false discovery rate",
    "max": "a family-wise error rate",
    "nbs": "a family-wise error rate, for connected sets of edges,",
}


def _count(pairs: Tensor) -> int:
    return int(pairs.sum()) // 2


def _counts(result: "GroupResult | Difference", mode: int) -> str:
    unknown = _count(result.unknown(mode))
    doubt = f"{counted(unknown, 'pair')} unknown, " * bool(unknown)
    edges = counted(_count(result.adjacency(mode)), "edge")
    return f"  {mode_label(mode)}: {counted(len(result.names(mode)), 'node')}, {doubt}{edges}"


def group_summary(group: "GroupResult") -> str:
    settings, subjects = group._options, group.subjects.values()
    lines = [
        f"GroupResult({len(group)} subjects): the graph of {graphs.subject_matter(settings)} that they share",
        f"  each subject gave {size_of([graphs.extent_of(each) for each in subjects])}",
        f"  edges chosen by {graphs.choice_in_short(settings)}",
        *(_counts(group, mode) for mode in group.modes),
    ]
    if shares := [share for each in subjects if (share := each.decisions(each.modes[0])["missing"])]:
        lines.append(f"  missing: {sum(shares) / len(group):.1%} of the values, in {len(shares)} of the subjects")
    return "\n".join(lines)


def group_methods(group: "GroupResult") -> str:
    settings, provenance, subjects = group._options, group._provenance, list(group.subjects.values())
    extents = [graphs.extent_of(each) for each in subjects]
    names = listed(f"the {graph_name(mode)}" for mode in group.modes) if group.modes else "graphs"
    sentences = {mode: [*graphs.preparation(subjects, mode), *_pooling(group, mode)] for mode in group.modes}
    return with_references(
        [
            f"We estimated {names} of {graphs.subject_matter(settings)} in a group of {len(group)} subjects, "
            f"with {software(provenance)}.",
            f"Each subject gave {size_of(extents)}, and was first fitted alone.",
            steps.model(settings),
            earlier_steps(extents),
            steps.SCALES[settings.scale] if settings.band is None else None,
            *graphs.by_mode(sentences),
            *(
                f"The group's {graph_name(mode)} has {counted(_count(group.adjacency(mode)), 'edge')} among "
                f"{counted(len(group.names(mode)), 'node')}.{steps.unknown_pairs(_count(group.unknown(mode)))}"
                for mode in group.modes
            ),
            unrecorded(provenance, "the warnings", "the sampling rate", "the subjects' filters and tests"),
        ]
    )


def _pooling(group: "GroupResult", mode: int) -> list[str | None]:
    settings, subjects = group._options, list(group.subjects.values())
    value = "partial correlation" if settings.band is None else f"{'imaginary ' * settings.lagged}partial coherency"
    unit = f"With the subject as the unit, each pair's {value}"
    fell_back = sum(bool(each.decisions(mode)["fallback"]) for each in subjects)
    fallback = f"In {counted(fell_back, 'subject')}, the usual procedure did not hold for the subject's own graph."
    borrowing = "Each subject's own graph then took its pairs' prior probabilities from the other subjects."
    test = "Hotelling's T² test" if settings.band is not None and not settings.lagged else "Student's t-test"
    if settings.fdr:
        rule = f"{unit} had {test} of its mean across subjects. {steps.controlling(settings.fdr, weighted=False)}"
    elif settings.criterion == "bayes":
        rule = (
            f"{unit} had a test of its mean across subjects, with a moderated variance (Smyth 2004). An edge had to "
            "pass it at a false discovery rate of 0.05 (Benjamini and Hochberg 1995), and to be among the pairs with "
            "the best expected F1 score under an empirical Bayes two-groups model (Efron 2008). The p-values that are "
            f"reported are those of {test}, without moderation."
        )
    else:
        ranked = settings.density is not None
        kept = (
            "the pairs that the most subjects have, at that density"
            if ranked
            else "the edges that over half of the subjects have"
        )
        own = (
            f"Each subject's graph joined the {settings.of_mode('density', mode):.3g} of pairs with the most evidence."
            if settings.band is not None
            else graphs.lasso(settings, f"{steps.tuning(settings, mode)} ({graphs.penalties(subjects, mode)})")
        )
        rule = f"{own} The group's graph has {kept}, with no control of false edges."
    borrows = any(mode in each._provenance.borrowed for each in subjects)
    sizes = [size for each in subjects if (size := each.decisions(mode)["effective_size"])]
    worth = f"The subjects' effective sample sizes were {spanned(sizes)}." if sizes else None
    return [worth, fallback if fell_back else None, rule, borrowing if borrows else None]


def _quantity(settings: "Settings") -> str:
    if settings.band is None:
        return "partial correlation"
    return f"squared {graphs.subject_matter(settings)}"


def difference_summary(difference: "Difference") -> str:
    settings, (first, second) = difference.settings, difference.counts
    units = f"{first} against {second} {difference.unit}s{', paired' * settings['paired']}"
    lines = [
        f"Difference({units}): {_quantity(difference._options)} in {' less that in '.join(difference.sides)}",
        f"  edges chosen by {settings['permutations']:,} permutations, "
        f"at {_CORRECTIONS[settings['correction']]} of {settings['alpha']:g}",
    ]
    for mode in difference.modes:
        record = difference._record(mode)
        shrunk = f"; effects are shrunk by a ridge of {record.ridge:.2g}" if record.ridge else ""
        lines.append(f"{_counts(difference, mode)} found to differ; overall p = {record.overall:.2g}{shrunk}")
        lines += [f"    {higher}" for higher in [_higher(difference, mode)] if higher]
    held = [f"  covariate {name}: read as {reading}" for name, reading in settings.get("covariates", {}).items()]
    return "\n".join(lines + held)


def _higher(difference: "Difference", mode: int) -> str:
    edges, effect = difference.adjacency(mode), difference.effect(mode)
    counts = zip((_count(edges & (effect > 0)), _count(edges & (effect < 0))), difference.sides, strict=True)
    return " and ".join(f"{count} higher in {side}" for count, side in counts if count)


def difference_methods(difference: "Difference") -> str:
    options, provenance, unit = difference._options, difference._provenance, difference.unit
    sides = " and ".join(f"{side} ({n} {unit}s)" for side, n in zip(difference.sides, difference.counts, strict=True))
    whose = (
        "The trials were taken for independent draws from one source, such as one subject, and the findings hold for "
        "that source alone."
    )
    if provenance.extents:
        size = size_of(provenance.extents)
        cut = ", once the longer recordings had been cut so that the sides matched" * provenance.cut
        whose = f"Each subject gave {size}{cut}." if unit == "subject" else f"The sides had {size}. {whose}"
    return with_references(
        [
            f"We compared the {_quantity(options)} of each pair of nodes, given all the others, between {sides}, "
            f"with {software(provenance)}.",
            whose if provenance.extents or unit == "trial" else None,
            earlier_steps(provenance.extents),
            *_measuring(difference),
            *_inference(difference),
            *(_finding(difference, mode) for mode in difference.modes),
            unrecorded(provenance, "the warnings", "the sides' names", "any covariates", "the data's size"),
        ]
    )


def _evoked(removed: Sequence[bool], unit: str) -> str | None:
    if not removed:
        return None
    whose = "all trials of both sides" if unit == "trial" else "each subject's samples"
    some = f"removed in {counted(sum(removed), 'subject')} of {len(removed)}"
    how = "removed" if all(removed) else some if any(removed) else "not removed"
    return f"The mean across {whose} (any evoked response) was {how}."


def _measuring(difference: "Difference") -> Iterator[str | None]:
    options, provenance = difference._options, difference._provenance
    yield steps.SCALES[options.scale] if options.band is None else None
    yield _evoked(provenance.evoked, difference.unit)
    yield steps.whitener_choice(provenance)
    yield steps.whitening(provenance.whitener)
    if provenance.directions:
        yield steps.setting_aside(provenance.directions, options.of_mode("latent", difference.modes[0]))
    elif options.sets_aside:
        yield "Any directions lost to preprocessing were set aside by a low-rank term (Chandrasekaran et al. 2012)."
    if options.missing == "allow":
        yield (
            "Any missing values were assumed to be missing at random, and a subject's covariance was then estimated by "
            "expectation maximisation (Dempster et al. 1977). Each pair used the subjects that have it."
        )
    if difference.unit == "trial":
        yield (
            "A trial's value was an estimate plus that trial's first-order influence on it: the estimate of both "
            "sides pooled, or of its own side if the two differed plainly."
        )
    for mode in difference.modes:
        if ridge := difference._record(mode).ridge:
            yield f"A ridge of {ridge:.2g}, common to both sides, shrank the values of the {graph_name(mode)}."


def _inference(difference: "Difference") -> Iterator[str]:
    settings, unit, alpha = difference.settings, difference.unit, difference.settings["alpha"]
    covariates = [f"{name}, as {reading}" for name, reading in settings.get("covariates", {}).items()]
    held = f" and on these covariates: {'; '.join(covariates)}" if covariates else ""
    design = f"With the {unit}s paired across the sides" if settings["paired"] else f"With the {unit} as the unit"
    yield f"{design}, the values of each pair of nodes were regressed on the side{held}."
    yield "Standard errors were robust to unequal variances (HC2; MacKinnon and White 1985)."
    shuffles = "sign flips within pairs" if settings["paired"] else "permutations"
    residuals = " of the covariates' residuals (Freedman and Lane 1983)" * bool(covariates)
    count, seed = settings["permutations"], settings["seed"]
    yield f"Two-sided p-values came from {count:,} {shuffles}{residuals}, with the seed {seed}."
    if settings["correction"] == "fdr":
        yield steps.controlling(alpha, weighted=True)
        yield "The weights favoured pairs that are edges in both sides pooled, and the t statistics were moderated."
    elif settings["correction"] == "max":
        yield f"The family-wise error rate was controlled at {alpha:g} by the largest |t| (Nichols and Holmes 2002)."
    else:
        yield (
            f"The network-based statistic (Zalesky et al. 2010) controlled the family-wise error rate at {alpha:g} for "
            f"connected sets of pairs with |t| > {settings['threshold']:g}, and so not for single edges."
        )


def _finding(difference: "Difference", mode: int) -> str:
    count, nodes = _count(difference.adjacency(mode)), len(difference.names(mode))
    found = (
        f"{counted(count, 'edge')} differed: {_higher(difference, mode)}" if count else "no edge was found to differ"
    )
    return (
        f"In the {graph_name(mode)} of {nodes:,} nodes, {found}. The test of any difference at all gave "
        f"p = {difference.overall_pvalue(mode):.2g}.{steps.unknown_pairs(_count(difference.unknown(mode)))}"
    )
