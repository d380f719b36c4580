"""The estimated graphs, and every question that they answer."""

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchmgm._base import rules
from torchmgm._base.matrices import correlation_form
from torchmgm._base.memory import require_memory
from torchmgm._base.validation import Mode, Name, Names, mode_index, mode_label
from torchmgm._base.warnings import SelectionWarning, recorded, warn
from torchmgm._data.trials import Position
from torchmgm._estimate.bridges import flag_bridges
from torchmgm._estimate.settings import Settings
from torchmgm._inference import edge_tests
from torchmgm._inference.coherence import as_complex, as_real, coherency_attributes
from torchmgm._inference.posterior import posterior_shrinkage
from torchmgm._moments.record import Moments
from torchmgm._prose import graphs as prose
from torchmgm._prose.publishable import Publishable
from torchmgm._solvers import precision
from torchmgm._solvers.solutions import Solutions
from torchmgm._storage import npz
from torchmgm._storage.formats import RESULT, Tree
from torchmgm._storage.provenance import Extent, Provenance, unpack_provenance
from torchmgm._storage.records import Choice
from torchmgm._storage.results import ModeFit, Preparation, pack_result, unpack_result
from torchmgm._tuning.record import Selection

if TYPE_CHECKING:
    import networkx

_STATISTICS_LIMIT = 2000
_SPARSE_ADVICE = ": pass sparse=True"
_FEWEST_PAIRS = 6  # three nodes may well all be joined


class Result(Publishable):
    """One graph for each mode. A mode is ``"row"``, ``"col"`` or an integer, where 0 is ``"row"``.

    ``rule`` is ``"and"`` or ``"or"``. It defaults to the one that the fit was given, which is ``"and"``
    unless set. Tensors are float64, on the device of the data.
    """

    def __init__(
        self,
        fits: dict[int, ModeFit],
        settings: Settings,
        n: int,
        names: Names,
        positions: Mapping[str, Position],
        provenance: Provenance,
    ) -> None:
        self._fits, self._settings, self._n, self._provenance = fits, settings, n, provenance
        self._names = tuple(tuple(each) for each in names)
        self._positions = dict(positions)
        self._later_tests: dict[int, edge_tests.EdgeTests] = {}

    @classmethod
    def _of(
        cls,
        moments: Moments,
        settings: Settings,
        choices: Mapping[int, Choice],
        solutions: Mapping[int, Solutions],
        positions: Mapping[str, Position],
        provenance: Provenance,
    ) -> "Result":
        fits = {}
        for mode, choice in choices.items():
            gram = choice.tests.gram if choice.tests else moments.factors.get(mode) or moments.grams[mode]
            dependent = choice.lost or (mode in moments.dependent and not choice.tests)
            excess = None if choice.tests else moments.excess.get(mode)
            whitener, order = ("flip-flop", None) if settings.method == "flipflop" else moments.whitener(mode)
            size = moments.effective_sizes.get(mode)
            preparation = Preparation(whitener, order, moments.removed_evoked(mode))
            fits[mode] = ModeFit(solutions[mode], choice, gram, size, dependent, excess, preparation, moments.gaps)
        result = cls(fits, settings.resolved(moments), moments.count, moments.plan.names, positions, provenance)
        with recorded() as notices:
            flag_bridges(moments, positions)
            for mode in fits:
                result._warn_if_trivial(mode)
        result._provenance = with_extent_of(moments, provenance, settings).warned(notices)
        return result

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that were estimated."""
        return tuple(self._fits)

    @property
    def settings(self) -> dict[str, Any]:
        """The options in effect, defaults included; ``fit(x, **result.settings)`` repeats the fit."""
        return asdict(self._settings)

    def names(self, mode: Mode = "row") -> tuple[Name, ...]:
        return self._names[mode_index(mode, len(self._names))]

    def lam(self, mode: Mode = "row") -> float | Tensor | None:
        """The penalty in use: ``(p,)`` after node-by-node cross-validation, and None if tests chose the edges."""
        if self._fit(mode).choice.tested:
            return None
        lam = self.selection(mode).lam
        return lam.clone() if lam.ndim else lam.item()

    def selection(self, mode: Mode = "row") -> Selection:
        """The penalties that were tried, and their scores."""
        return self._fit(mode).choice.selection

    def decisions(self, mode: Mode = "row") -> dict[str, Any]:
        """What was done for this mode, whether the data or the caller chose it.

        Returns:
            whitener: of the other modes: ``"dense"``, ``"ar"``, ``"spectral"`` (a band), ``"flip-flop"`` or ``"none"``.
            order: of the ``"ar"`` filter, and else None.
            evoked: whether the samples' mean time course was removed.
            effective_size: the independent observations behind the tests; None if ``modes`` left it unknown.
            directions: how many were found lost or hidden, whether or not a term was fitted; :meth:`latent` has them.
            test: the one that chose the edges; None if a penalty did.
            fallback: what was done in place of the usual, and why; else None.
            likely_odds: the odds that the data gave to the pairs of a ``prior`` graph; else None.
            missing: the share of the values that were missing; None if none were.

        A result stored before format version 3 has None for ``whitener``, ``order``, ``evoked`` and ``test``.
        """
        fit = self._fit(mode)
        choice, preparation = fit.choice, fit.preparation
        is_learnt = self._settings.weighs_likely_pairs(mode_index(mode, len(self._names)))
        return {name: getattr(preparation, name, None) for name in ("whitener", "order", "evoked")} | {
            "effective_size": fit.effective_size,
            "directions": self.latent(mode).shape[1],
            "test": choice.tests.method if choice.tested and choice.tests else None,
            "fallback": choice.fallback,
            "likely_odds": choice.odds.max().item() if is_learnt and choice.odds is not None else None,
            "missing": fit.gaps.missing.mean().item() if fit.gaps else None,
        }

    def unknown(self, mode: Mode = "row") -> Tensor:
        """``(p, p)`` bool: the pairs that were seldom or never seen together. They get no edge, but may have one."""
        self._require_dense(mode, 1 / 8, "unknown")
        fit, nodes = self._fit(mode), len(self.names(mode))
        return fit.gaps.unknown.clone() if fit.gaps else fit.solution.values.new_zeros(nodes, nodes, dtype=torch.bool)

    def kkt_violation(self, mode: Mode = "row") -> float:
        """How far the coefficients are from optimal, relative to the Gram matrix's diagonal."""
        return self._fit(mode).solution.violation

    def coef(self, mode: Mode = "row", *, sparse: bool = False) -> Tensor:
        """``(p, p)`` with a zero diagonal; row ``a`` regresses node ``a`` on the others. ``sparse`` is torch's COO."""
        if sparse:
            return _sparse(*self._fit(mode).solution.entries(0), len(self.names(mode)))
        self._require_dense(mode, 2, "coef", _SPARSE_ADVICE)
        return self._fit(mode).solution.coef(0)

    def adjacency(self, mode: Mode = "row", rule: str | None = None, *, sparse: bool = False) -> Tensor:
        """``(p, p)`` bool. ``sparse`` is torch's COO."""
        if sparse:
            first, second, _ = self._fit(mode).solution.edges(0, self._rule(rule))
            rows, columns = torch.cat([first, second]), torch.cat([second, first])
            return _sparse(rows, columns, rows != columns, len(self.names(mode)))
        self._require_dense(mode, 2 / 8, "adjacency", _SPARSE_ADVICE)
        return rules.adjacency(self._fit(mode).solution.support(0), self._rule(rule))

    def pvalues(self, mode: Mode = "row") -> Tensor:
        """``(p, p)`` asymptotic two-sided p-values for every pair, unadjusted, with ones on the diagonal.

        An :meth:`unknown` pair has NaN.
        """
        tests = self._tests(mode)
        if self._fit(mode).dependent:
            warn("these p-values do not hold, because the nodes are linearly dependent")
        return edge_tests.p_values(tests.z).masked_fill_(self.unknown(mode), torch.nan)

    def partial_correlations(self, mode: Mode = "row") -> Tensor:
        """``(p, p)`` for every pair, on the graph or off it, with ones on the diagonal.

        Each is shrunk towards zero as far as the evidence of all pairs warrants. For a band it is the size
        of the partial coherency, or with ``lagged`` of its imaginary part. An :meth:`unknown` pair has NaN.
        """
        tests = self._estimates(mode)
        is_band = tests.partial.is_complex()
        raw = (tests.partial.imag if self._settings.lagged else tests.partial).abs() if is_band else tests.partial
        shrunk = (raw * posterior_shrinkage(tests.z, signed=not is_band)).clamp(-1, 1).fill_diagonal_(1)
        return shrunk.masked_fill_(self.unknown(mode), torch.nan)

    def latent(self, mode: Mode = "row") -> Tensor:
        """``(p, k)``: the patterns that were set aside, in the data's own units and of unit length."""
        fit = self._fit(mode)
        if fit.choice.tests is None:
            return fit.solution.values.new_empty(len(self.names(mode)), 0)
        return fit.choice.tests.patterns.clone()

    def precision(self, mode: Mode = "row", rule: str | None = None) -> Tensor:
        """``(p, p)`` positive definite precision of the scaled data, zero off the graph.

        It is the maximum-likelihood estimate on the graph, or the penalised estimate of GEMINI and
        flip-flop. The modes share one unknown scale, so its inverse is given a mean diagonal of 1.
        """
        self._require_dense(mode, 6, "precision")
        fit, edges = self._fit(mode), self.adjacency(mode, rule)
        patient = self._provenance.release is not None  # an older file keeps the numbers that it gave
        if fit.gram.is_complex():
            estimate = as_complex(precision.maximum_likelihood(as_real(fit.gram), edges.tile(2, 2), patient=patient))
        elif fit.solution.diagonals is None:
            singular = fit.choice.lost and not fit.choice.tests
            estimate = precision.maximum_likelihood(fit.gram, edges, singular=singular, patient=patient)
        else:
            estimate = fit.solution.precision(0)
        return estimate * torch.cholesky_inverse(torch.linalg.cholesky(estimate)).diagonal().real.mean()

    def graph(self, mode: Mode = "row", rule: str | None = None, *, statistics: bool | None = None) -> "networkx.Graph":
        """The graph with named nodes. An edge's ``weight`` is the signed mean of its two coefficients.

        ``statistics`` adds each edge's ``pvalue`` and ``partial_correlation``, or for a band its partial
        ``coherence`` (not squared) and ``phase``, which is positive where the earlier node in
        :meth:`names` leads; with ``lagged``, also the size of its ``imaginary_coherency``. They take dense
        ``p × p`` work, so by default they come with graphs of up to 2,000 nodes, and without p-values if the
        nodes are linearly dependent.
        """
        fit, index = self._fit(mode), mode_index(mode, len(self._names))
        (first, second, weights), names = fit.solution.edges(0, self._rule(rule)), self._names[index]
        attributes: dict[str, Tensor] = {}
        if statistics or (statistics is None and len(names) <= _STATISTICS_LIMIT):
            self._require_dense(mode, 6, "statistics=True")
            if fit.gram.is_complex():
                attributes |= coherency_attributes(self._tests(mode).partial, self._settings.lagged)
            elif self.decisions(mode)["test"] == edge_tests.GIVEN_SOURCE:  # which inflates the precision's
                attributes["partial_correlation"] = self._estimates(mode).partial
            else:
                attributes["partial_correlation"] = -correlation_form(self.precision(mode, rule))
            if statistics or (fit.effective_size is not None and not fit.dependent):
                attributes["pvalue"] = self.pvalues(mode)
        listed = {"weight": weights} | {name: matrix[first, second] for name, matrix in attributes.items()}
        graph = rules.listed_to_networkx(first, second, listed, names, self._positions if index == 0 else {})
        graph.graph.update(mode=mode_label(index), rule=self._rule(rule))
        if fit.gaps:
            graph.graph.update(missing=fit.gaps.missing.mean().item(), unknown_pairs=int(fit.gaps.unknown.sum()) // 2)
        return graph

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write a versioned ``.npz`` file that :meth:`load` reads without pickle."""
        npz.save(RESULT, self._packed(), file)

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> "Result":
        return cls._unpacked(npz.load(RESULT, file))

    def _packed(self) -> Tree:
        return pack_result(self._fits, self.settings, self._n, self._names, self._positions) | self._packed_provenance()

    @classmethod
    def _unpacked(cls, tree: Tree) -> "Result":
        fits, settings, n, names, positions = unpack_result(tree)
        return cls(fits, Settings(**settings), n, names, positions, unpack_provenance(tree["provenance"]))

    def __repr__(self) -> str:
        return prose.summary(self)

    def _word_methods(self) -> str:
        return prose.methods(self)

    def _warn_if_trivial(self, mode: int) -> None:
        """Unless that is what was asked for, or a search has said so already."""
        fit, settings, pairs = self._fits[mode], self._settings, rules.pair_count(len(self._names[mode]))
        if settings.criterion not in ("lam", "fdr", "bayes") or not pairs:
            return
        edges, lam = fit.solution.edge_count(0, settings.rule), self.lam(mode)
        choice = f"lam={lam:g}" if lam is not None else f"fdr={settings.fdr}" if settings.fdr else "the default"
        if edges == 0:
            cause = "no pair has enough evidence" if lam is None else "the penalty is above every pair's pull"
            units = ", and is in the data's units squared" * (lam is not None and settings.scale in ("center", "none"))
            warn(f"the {mode_label(mode)} graph is empty under {choice}: {cause}{units}", SelectionWarning)
        elif edges == pairs >= _FEWEST_PAIRS and lam != 0:
            warn(f"the {mode_label(mode)} graph is not sparse: {choice} joins every pair", SelectionWarning)

    def _tests(self, mode: Mode) -> edge_tests.EdgeTests:
        fit, index = self._fit(mode), mode_index(mode, len(self._names))
        if fit.effective_size is None:
            raise ValueError("p-values need every mode's Gram matrix: fit again with fdr=, or without modes=")
        if fit.choice.tests is None and index not in self._later_tests:
            self._require_dense(mode, 10, "testing every pair")
            self._later_tests[index] = edge_tests.plain_tests(
                fit.gram, fit.effective_size, excess=fit.excess, pinned=True
            )
        return fit.choice.tests or self._later_tests[index]

    def _estimates(self, mode: Mode) -> edge_tests.EdgeTests:
        return edge_tests.on_likely_neighbours(self._tests(mode), self._fit(mode).effective_size or 0)

    def _modelled_directions(self, mode: Mode) -> int:
        return self._fit(mode).choice.modelled_directions

    def _require_dense(self, mode: Mode, copies: float, what: str, advice: str = "") -> None:
        nodes, device = len(self.names(mode)), self._fit(mode).solution.values.device
        require_memory(copies * nodes**2, device, f"{what}, with its dense matrix of {nodes:,} × {nodes:,},", advice)

    def _rule(self, rule: str | None) -> str:
        return self._settings.rule if rule is None else rule

    def _fit(self, mode: Mode) -> ModeFit:
        index = mode_index(mode, len(self._names))
        if index not in self._fits:
            raise ValueError(self._settings.why_no_graph(index, has_gaps=any(fit.gaps for fit in self._fits.values())))
        return self._fits[index]


def with_extent_of(moments: Moments, provenance: Provenance, settings: Settings) -> Provenance:
    """The passes know the size of all the data, of which a process or a loader may have seen only a part."""
    plan, seen = moments.plan, next(iter(provenance.extents), Extent(0, ()))
    shortest = seen.shortest if seen.count == moments.count else None
    extent = Extent(
        moments.count,
        plan.shape,
        plan.shape[-1] if plan.aligned or moments.count == 1 else shortest,
        plan.band.sfreq if plan.band else seen.sfreq,
        plan.history,
        seen.is_series or plan.layout == "series",
    )
    return replace(provenance, extents=(extent,), chose_whitener=settings.whiten == "auto")


def _sparse(rows: Tensor, columns: Tensor, values: Tensor, nodes: int) -> Tensor:
    indices = torch.stack([rows, columns])
    return torch.sparse_coo_tensor(indices, values, (nodes, nodes), check_invariants=False).coalesce()
