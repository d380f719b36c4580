"""The schema of a checkpoint's finished passes."""

from dataclasses import replace

from torchmgm._moments.cells import Survey
from torchmgm._moments.passes import Passes
from torchmgm._moments.plan import Plan
from torchmgm._moments.record import Moments, Transform
from torchmgm._moments.scaling import CellMoments, Scaling
from torchmgm._moments.whitening import DenseWhitener, ModeWhitener, first_whitener
from torchmgm._storage.formats import Tree


def pack_passes(passes: Passes) -> Tree:
    plan, survey, latest = passes.plan, passes.survey, passes.latest
    whitener = latest.transform.whitener if latest else first_whitener(plan.whiten)
    assert isinstance(whitener, DenseWhitener)
    return {
        "shape": plan.shape,
        "modes": plan.modes,
        "scale": plan.scale,
        "whiten": plan.whiten,
        "names": plan.names,
        "wanted": plan.wanted,
        "passes_done": passes.done,
        "cells": survey and {"count": survey.cells.count, "mean": survey.cells.mean, "squares": survey.cells.squares},
        "scaling": survey and {"offset": survey.scaling.offset, "factor": survey.scaling.factor},
        "dependent": latest.dependent if latest else survey.suspects if survey else (),
        "whiteners": [
            {"matrix": each.matrix, "shrinkage": each.shrinkage, "leverage": each.leverage, "error": each.error}
            for each in whitener.modes
        ],
        "grams": dict(latest.grams) if latest else {},
        "rescalings": dict(latest.transform.rescalings) if latest else {},
        "effective_sizes": dict(latest.effective_sizes) if latest else {},
    }


def unpack_passes(tree: Tree) -> Passes:
    plan = Plan(tree["shape"], tree["modes"], tree["scale"], tree["whiten"], tree["names"], tree["wanted"])
    if tree["cells"] is None:
        return Passes(plan)
    cells = CellMoments(tree["cells"]["count"], tree["cells"]["mean"], tree["cells"]["squares"])
    survey = Survey(cells, Scaling(tree["scaling"]["offset"], tree["scaling"]["factor"]), tree["dependent"])
    if not tree["grams"]:
        return Passes(plan, tree["passes_done"], survey)
    modes = [ModeWhitener(w["matrix"], w["shrinkage"], w["leverage"], w["error"]) for w in tree["whiteners"]]
    transform = Transform(survey.scaling, replace(first_whitener(plan.whiten), modes=modes), tree["rescalings"])
    latest = Moments(plan, cells.count, transform, tree["grams"], tree["effective_sizes"], tree["dependent"])
    return Passes(plan, tree["passes_done"], survey, latest)
