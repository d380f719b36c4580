"""The records that results, paths and checkpoints hold, and their schemas."""

from dataclasses import dataclass

from torchmgm._solvers.solutions import Solutions
from torchmgm._storage.formats import Tree
from torchmgm._tuning.record import Selection


@dataclass(frozen=True)
class Choice:
    """How one mode's graph was chosen. If it was ``tested``, there is no penalty and nothing to train."""

    selection: Selection
    tested: bool = False


def pack_choice(choice: Choice) -> Tree:
    return {"selection": _pack_selection(choice.selection), "tested": choice.tested}


def unpack_choice(tree: Tree) -> Choice:
    return Choice(_unpack_selection(tree["selection"]), tree["tested"])


def pack_solutions(solutions: Solutions) -> Tree:
    return {
        "counts": solutions.counts,
        "columns": solutions.columns,
        "values": solutions.values,
        "violation": solutions.violation,
        "diagonals": solutions.diagonals,
    }


def unpack_solutions(tree: Tree) -> Solutions:
    return Solutions(tree["counts"], tree["columns"], tree["values"], tree["violation"], tree["diagonals"])


def _pack_selection(selection: Selection) -> Tree:
    return {
        "lam": selection.lam,
        "lams": selection.lams,
        "scores": selection.scores,
        "errors": selection.errors,
        "folds": selection.folds,
        "expected_fdr": selection.expected_fdr,
    }


def _unpack_selection(tree: Tree) -> Selection:
    return Selection(tree["lam"], tree["lams"], tree["scores"], tree["errors"], tree["folds"], tree["expected_fdr"])
