"""Runs that hold the same stretch of one recording: near-copies, as from two pipelines, and windows that overlap.

Only a few nodes and a short stretch of each run are looked at, so the cost hardly grows with the data.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft
from torch import Tensor

_NODES, _SHORTEST, _LONGEST = 8, 32, 128
_MOST_PAIRS, _FEWEST_PROBES = 2**14, 8
_MOST_VERSIONS = 4
_NEAR, _STANDARD_ERRORS = 0.6, 6
_PAIRS_FOR_OVERLAP, _LEAST_OVERLAP = 8, 8  # pairs of runs, and steps
_BITS = 2 ** np.arange(_NODES, dtype=np.uint8)
_ROUNDING = 1e-8
_AT_ONCE = 32  # runs, whose temporaries then stay in the cache


def excerpt(run: Tensor) -> Tensor:
    """All that :func:`near_copies` needs of a ``(p, ..., q)`` run."""
    parts = run[..., :_LONGEST], run[..., _LONGEST:][..., -_LONGEST:]
    return torch.from_numpy(np.hstack([_some_nodes(part[None])[0] for part in parts]))


def near_copies(runs: Tensor | Sequence[Tensor]) -> list[tuple[int, int]]:
    """The pairs of runs that agree at their start, or at their end if one has lost its first points."""
    if isinstance(runs, Tensor):
        return sorted(_agreeing(_some_nodes(runs[..., :_LONGEST])))
    usable = [index for index, run in enumerate(runs) if run.shape[-1] >= _SHORTEST]
    length = min([_LONGEST, *(runs[index].shape[-1] for index in usable)])
    found: set[tuple[int, int]] = set()
    for part in (slice(length), slice(-length, None)) if usable else ():
        found |= _agreeing(np.concatenate([_some_nodes(runs[index][None, ..., part]) for index in usable]))
    return sorted((usable[first], usable[second]) for first, second in found)


def _agreeing(windows: np.ndarray) -> set[tuple[int, int]]:
    """The pairs whose flattened spectra have a correlation ``r`` that neither chance nor an evoked response explains.

    Against chance, Fisher's ``atanh(r) √(ν − 3)`` must pass 6. What all runs share shows in a run's correlation ``b``
    with its nearest quarter of the others, and ``(r − b) / (1 − b)`` must pass 0.6. Of very many runs, some are
    compared with all.
    """
    count = len(windows)
    if count < 2 or windows.shape[-1] < _SHORTEST:
        return set()
    spectra = np.concatenate([_flattened_spectra(windows[at : at + _AT_ONCE]) for at in range(0, count, _AT_ONCE)])
    vectors = torch.from_numpy(spectra.reshape(count, -1).view(np.float32))
    sizes = vectors.norm(dim=1).clamp(min=_ROUNDING)
    step = math.ceil(count / max(_FEWEST_PROBES, _MOST_PAIRS // count))
    r = (vectors[::step] @ vectors.T / sizes[::step, None] / sizes).double().numpy().clip(0, 1 - _ROUNDING)
    r[np.arange(len(r)), np.arange(0, count, step)] = 0
    shared = np.sort(r)[:, -min(max(_MOST_VERSIONS, count // 4), count), None]
    near = r - shared > _NEAR * (1 - shared)
    if near.any():
        near &= np.arctanh(r) * math.sqrt(max(_freedom(spectra) - 3, 0)) > _STANDARD_ERRORS
    return {(min(row * step, other), max(row * step, other)) for row, other in np.argwhere(near).tolist()}


def _flattened_spectra(windows: np.ndarray) -> np.ndarray:
    """The phase transform of Knapp and Carter (1976), under which a rhythm or the mains are but a few frequencies.

    It departs from theirs in that weak frequencies stay weak, since a filter leaves only noise in them.
    """
    centred = windows - windows.mean(-1, keepdims=True)
    centred *= np.hanning(windows.shape[-1])
    centred *= 1 / abs(centred).max(-1, keepdims=True).clip(1e-300)  # so that single precision holds any unit
    spectra = fft.rfft(centred.astype(np.float32))[..., 2:]
    sizes = abs(spectra)
    return spectra * (1 / np.maximum(sizes, sizes.mean(-1, keepdims=True).clip(1e-30)))


def _freedom(spectra: np.ndarray) -> float:
    """``ν``: the effective numbers of nodes and of frequencies, each ``tr(S)² / tr(S²)``, multiplied.

    A coefficient is two numbers, but Hann's taper ties it to its neighbours by about as much.
    """
    nodes = np.einsum("nif,njf->ij", spectra, spectra.conj())
    powers = (abs(spectra) ** 2).sum((0, 1))
    return float(nodes.trace().real ** 2 / (abs(nodes) ** 2).sum() * powers.sum() ** 2 / (powers**2).sum())


def any_overlap(runs: Tensor | Sequence[Tensor]) -> bool:
    """Whether, among a few pairs of successive runs, one's last points are the next one's first."""
    step = max(1, len(runs) // _PAIRS_FOR_OVERLAP)
    if isinstance(runs, Tensor):
        batches = [(runs[:-1:step], runs[1::step])]
    else:
        batches = [(runs[first][None], runs[first + 1][None]) for first in range(0, len(runs) - 1, step)]
    for batch in batches:
        earlier, later = map(_some_nodes, batch)
        if any(map(_overlaps, earlier, later, _signs(earlier), _signs(later[..., : _LEAST_OVERLAP + 1]))):
            return True
    return False


def _signs(runs: np.ndarray) -> list[bytes]:
    """Each step's rises are one byte, so finding where a run may start is a search in a string."""
    rises = (runs[..., 1:] > runs[..., :-1]).view(np.uint8)
    return [each.tobytes() for each in np.einsum("i,nit->nt", _BITS[: runs.shape[1]], rises)]


def _overlaps(earlier: np.ndarray, later: np.ndarray, signs: bytes, opening: bytes) -> bool:
    """Whatever baseline and gain each was given."""
    at = 0
    for _ in range(_LONGEST):  # a run of ties would match everywhere
        if (at := signs.find(opening, at + 1)) < 0 or len(opening) < _LEAST_OVERLAP:
            break
        count = min(earlier.shape[1] - at, later.shape[1])
        one, other = earlier[:, at : at + count], later[:, :count]
        if agreement(one, other) > 1 - _ROUNDING and len(np.unique(other[:, :_LONGEST])) > _LEAST_OVERLAP:
            return True
    return False


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    """The mean over the nodes that vary of the correlation between two ``(nodes, times)`` stretches."""
    first, second = (each - each.mean(-1, keepdims=True) for each in (first, second))
    scales = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return float(((first * second).sum(-1)[scales > 0] / scales[scales > 0]).sum() / max((scales > 0).sum(), 1))


def _some_nodes(x: Tensor) -> np.ndarray:
    """``(n, nodes, q)``, spread evenly over the rows of ``(n, p, ..., q)``."""
    rows = x.detach()[:, :: math.ceil(x.shape[1] / _NODES)]
    while rows.ndim > 3:
        rows = rows[:, :, 0]
    return np.ascontiguousarray(rows.cpu().double().numpy())
