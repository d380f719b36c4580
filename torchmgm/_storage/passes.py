"""The schema of a checkpoint's finished passes."""

from dataclasses import replace

from torchmgm._moments.band import Band
from torchmgm._moments.cells import Survey
from torchmgm._moments.margins import Margins
from torchmgm._moments.passes import Passes
from torchmgm._moments.plan import Plan
from torchmgm._moments.record import Moments, Transform
from torchmgm._moments.scaling import CellMoments, Scaling
from torchmgm._moments.series import Levelling, SeriesModel, SeriesTransform, TimeView
from torchmgm._moments.spectra import BandModel
from torchmgm._moments.whitening import DenseWhitener, ModeWhitener, first_whitener
from torchmgm._storage.formats import Tree

_PLAN = ("shape", "modes", "scale", "whiten", "names", "wanted")
# Version 1 lacks these, and means their defaults.
_LATER_PLAN = ("layout", "aligned", "tested", "ranked", "named_modes", "resampled", "modelled", "history")
_LEVELLING = ("centres", "evoked", "spread")
_MODEL = ("taps", "metrics", "residuals", "worth", "ceilings", "block", "noise", "power", "count", "level")
_SPECTRUM = ("frequencies", "gains", "levels", "hum")
_TIME_VIEW = ("offset", "mask", "matrices")
_WHITENER = ("matrix", "shrinkage", "leverage", "error")
_BAND = ("low", "high", "sfreq")


def pack_passes(passes: Passes) -> Tree:
    plan, survey, latest, model = passes.plan, passes.survey, passes.latest, passes.model
    transform = latest.transform if latest else None
    scaling = transform.scaling if isinstance(transform, Transform) else survey and survey.scaling
    whitener = transform.whitener if isinstance(transform, Transform) else first_whitener(plan.whiten)
    assert isinstance(whitener, DenseWhitener)
    return _pack(plan, _PLAN + _LATER_PLAN) | {
        "band": plan.band and _pack(plan.band, _BAND),
        "passes_done": passes.done,
        "lead_in": passes.lead_in,
        "margins": passes.margins and passes.margins.values,
        "cells": survey and _pack(survey.cells, ("count", "mean", "squares")),
        "scaling": scaling and _pack(scaling, ("offset", "factor")),
        "suspects": survey.suspects if survey else (),
        "series": model and _pack(model.levelling, _LEVELLING) | _pack(model, _MODEL + _SPECTRUM * bool(plan.band)),
        "time": transform.time and _pack(transform.time, _TIME_VIEW)
        if isinstance(transform, SeriesTransform)
        else None,
        "dependent": latest.dependent if latest else (),
        "whiteners": [_pack(each, _WHITENER) for each in whitener.modes],
        "grams": dict(latest.grams) if latest else {},
        "rescalings": dict(latest.transform.rescalings) if latest else {},
        "excess": dict(latest.excess) if latest else {},
        "effective_sizes": dict(latest.effective_sizes) if latest else {},
    }


def unpack_passes(tree: Tree) -> Passes:
    band = Band(**tree["band"]) if tree.get("band") else None
    plan = Plan(**{name: tree[name] for name in _PLAN + _LATER_PLAN if name in tree}, band=band)
    margins = None if tree.get("margins") is None else Margins(tree["margins"])
    passes = Passes(plan, tree["passes_done"], margins=margins, lead_in=tree.get("lead_in", 0))
    if cells := tree["cells"]:
        scaling = Scaling(tree["scaling"]["offset"], tree["scaling"]["factor"], margins)
        moments = CellMoments(cells["count"], cells["mean"], cells["squares"])
        passes.survey = Survey(moments, scaling, tree["suspects" if "suspects" in tree else "dependent"])
    if series := tree.get("series"):
        levelling = Levelling(**{name: series[name] for name in _LEVELLING}, margins=margins)
        parts = {name: series[name] for name in _MODEL + _SPECTRUM * bool(band)}
        parts["taps"] = parts["taps"].cpu()  # a checkpoint may be loaded onto a GPU
        passes.model = BandModel(levelling, band=band, **parts) if band else SeriesModel(levelling, **parts)
    if tree["grams"]:
        count = (series or cells)["count"]
        transform = _unpack_transform(tree, passes)
        found = tree["grams"], tree["effective_sizes"], tree["dependent"], tree.get("excess", {})
        passes.latest = Moments(plan, count, transform, *found)
    return passes


def _unpack_transform(tree: Tree, passes: Passes) -> Transform | SeriesTransform:
    if passes.model is not None:
        return SeriesTransform(passes.model, tree["rescalings"], tree["time"] and TimeView(**tree["time"]))
    assert passes.survey is not None
    modes = [ModeWhitener(*(each[name] for name in _WHITENER)) for each in tree["whiteners"]]
    whitener = replace(first_whitener(passes.plan.whiten), modes=modes)
    return Transform(passes.survey.scaling, whitener, tree["rescalings"])


def _pack(record: object, names: tuple[str, ...]) -> Tree:
    return {name: getattr(record, name) for name in names}
