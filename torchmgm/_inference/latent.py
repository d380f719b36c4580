"""How many directions were lost or hidden."""

import math

import numpy as np
import scipy.linalg

from torchmgm._inference import low_rank
from torchmgm._inference.low_rank import Array, project_off
from torchmgm._inference.models import Model, fitted, grown
from torchmgm._inference.nulls import Account, Spectrum

UNEXPLAINED = 0.15  # the sum of a node's squared partial correlations outside the graph, when that rivals the graph
_ONE_NODE = 0.85


def best_model(spectrum: Spectrum, lost: int, freedom: float, directions: int | None) -> Model:
    """With ``lost`` nulls, and further directions while they pay; but ``directions`` in all if that is given."""
    most = max(lost, len(spectrum) // 3 if directions is None else directions)
    model = _best_account(spectrum.accounts(lost), math.sqrt(freedom))
    if model.rank and not model.fits:
        # A real reference may take next to nothing from the graph, and a term that is forced on it takes edges.
        bare = fitted(model.account, model.root, model.account.lost[:, :0], model.scales)
        model = bare if _gain(model, bare) < _doubt(model) and bare.fit.width < 1.25 * model.fit.width else model
    model = _with_sources(_with_blurred_nulls(model, spectrum, most), most)
    while model.directions < (directions or 0):
        model = grown(model, _extreme(model, -1)[1])
    return model


def _with_blurred_nulls(best: Model, spectrum: Spectrum, most: int) -> Model:
    last = best
    while not last.fits and last.directions < most and spectrum.may_be_null(last.directions):
        if not spectrum.has_gap_after(last.directions) and not _is_worth_trying(last, _extreme(last, +1)[0]):
            break
        before, last = last, _best_account(spectrum.accounts(last.directions + 1)[:1], last.root)
        if _pays(last, best):
            best = last
        elif _gain(last, before) < 1:
            break
    return best


def _with_sources(best: Model, most: int) -> Model:
    last = best
    while last.rank < most and _fewest_spare_pairs(last.size + 1, len(last.matrix)) < math.comb(len(last.matrix), 2):
        value, direction = _extreme(last, -1)
        if last is best and not _is_worth_trying(last, value):
            break
        before, last = last, grown(last, direction)
        if _pays(last, best) and not _has_star(last):
            best = last
        elif not _is_promising(last, before):
            break
    return best


def _best_account(accounts: list[Account], root: float) -> Model:
    """Free directions can add to the first account whatever a projection's says, so that one must fit outright."""
    models = [fitted(account, root, account.lost, None) for account in accounts]
    sound = [model for model in models if model is models[0] or model.rank == 1 or model.fits]
    return min(sound, key=lambda model: model.fit.cost)


def _price(model: Model) -> float:
    """Of one direction: nearly twice the ``2p`` that it would gain from noise."""
    return low_rank.real_parts(model.matrix) * (3.5 * len(model.matrix) + 20)


def _doubt(model: Model) -> float:
    """Where the pairs differ by more than noise, a direction can gain by bending to the graph itself."""
    return 1 + min(1.5, 3 * math.log(model.fit.width))


def _gain(larger: Model, smaller: Model) -> float:
    """For each added direction, in units of its price."""
    return (smaller.fit.cost - larger.fit.cost) / (larger.size - smaller.size) / _price(larger)


def _fewest_spare_pairs(size: int, nodes: int) -> float:
    """A term with nearly as many numbers as there are pairs to check it can fit anything."""
    numbers = size * (2 * nodes - size + 1) / 2
    return numbers + min(numbers, 2 * nodes)


def _pays(larger: Model, smaller: Model) -> bool:
    doubt = 1 if smaller.fit.width > 2 * larger.fit.width else _doubt(larger)
    is_checked = larger.fit.spare_pairs >= _fewest_spare_pairs(larger.size, len(larger.matrix))
    return is_checked and _gain(larger, smaller) > doubt


def _is_promising(larger: Model, smaller: Model) -> bool:
    """One of several directions may not pay until the others are out too."""
    unexplained = len(larger.matrix) * (larger.fit.width / larger.root) ** 2
    if unexplained > UNEXPLAINED / 2 or (larger.rank < larger.nulls.shape[1] and _gain(larger, smaller) > 1):
        return True
    return _gain(larger, smaller) > 0.5 and larger.fit.width < 0.9 * smaller.fit.width


def _is_worth_trying(model: Model, value: float) -> bool:
    """An eigenvalue foretells about two thirds of the gain, unless several strong directions mask each other."""
    foretold = low_rank.real_parts(model.matrix) * value**2 / 2 / _price(model)
    return model.fit.width > 1.5 or foretold > 2 / 3


def _extreme(model: Model, sign: int) -> tuple[float, Array]:
    """The size and direction of what is left: a source is negative, a null positive, and noise near ``2√p``."""
    rest = project_off(low_rank.clipped(model.fit), np.hstack([model.nulls, model.fit.free]))
    values, vectors = scipy.linalg.eigh(-sign * rest, subset_by_index=(0, 0), check_finite=False)
    return -float(values[0]), vectors


def _has_star(model: Model) -> bool:
    """A hub and its leaves are a rank-one term too, which rests on one node. But they are edges."""
    return bool((np.abs(model.fit.free) ** 2).sum(1).max() > _ONE_NODE)
