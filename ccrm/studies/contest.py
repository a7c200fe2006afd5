"""Fitting a regression's rivals, each from those that it builds on, and ranking them."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ccrm.data.partitions import sample_of
from ccrm.data.periods import with_period
from ccrm.data.request import Request
from ccrm.data.sample import Sample
from ccrm.errors import CCRMError
from ccrm.estimators.diagnostics import LEVEL
from ccrm.estimators.hypotheses import chi_square, ratio_statistic
from ccrm.estimators.methods import estimate
from ccrm.options import FOR_RANKING, Options
from ccrm.records import DEGENERATE, OneSlope, Record, record_of
from ccrm.results.laws import mixture_of
from ccrm.results.result import Result
from ccrm.sums.threads import in_parallel

from .continuous import rule_for
from .rival_terms import RivalTerms
from .rivals import ONE_SLOPE, SHAPES, Kinds, Mean, Rival, Shares
from .selection import criterion
from .separation import Separation, separation_of
from .verdict import CLEAR, Flaw, best_in

_DEGENERATE = DEGENERATE | {"nearly_empty_category"}
_LEAST_COEXISTING = 0.1  # of the rows
_ROWS_FOR_A_SHAPE = 1000  # with fewer, its many normals would fit noise


class Contest:
    """The rivals that have been tried, and their fits. `base` is the request for one slope."""

    def __init__(
        self,
        base: Request,
        data: Any,
        terms: RivalTerms,
        K: int,
        side_by_side: bool,
        bar: Any,
        one_slope: OneSlope | None,
    ) -> None:
        self.base = base
        self.data = data
        self.terms = terms
        self.K = K
        self.most_at_once = base.options.n_threads if side_by_side else 1
        self.bar = bar
        self.one_slope = one_slope  # of a panel: all rivals share its dependence and its placebos
        self.rivals: dict[str, Rival] = {}  # by name
        self.results: dict[Rival, Result] = {}
        self.failures: dict[str, str] = {}
        self._rules: dict[Rival, int] = {}  # which of its quadratures a continuous slope needs
        self._separations: dict[Rival, Separation] = {}

    def _posed(self, rival: Rival, threads: int) -> tuple[Sample, Options]:
        request = rival.request(self.base, self.terms, self.K, self._rules.get(rival, 0))
        options = replace(request.options, threads=threads)
        if parents := [self.results[p] for p in rival.parents if p in self.results]:
            start = min(parents, key=lambda fit: fit.aic or 0)
            options = replace(options, start=start, starts=1 if rival.needs_a_search else 0)
        return sample_of(request, self.data), options

    def _estimate(self, sample: Sample, options: Options) -> Record:
        """Random effects take the place of some dependence, so they choose the rest anew."""
        return estimate(sample, options, self.one_slope if options.within_type is None else None)

    def _finely_enough(self, rival: Rival, threads: int) -> Record:
        """Its record. A continuous slope is fitted again until it has enough points."""
        used = self._rules[rival] = max([0, *(self._rules.get(p, 0) for p in rival.parents)])
        while True:
            sample, options = self._posed(rival, threads)
            record = self._estimate(sample, replace(options.in_bulk(), effort=FOR_RANKING))
            if options.quadrature is None or record.layout.unit is not None:
                return record
            if (needed := rule_for(record, sample, rival.quadratures, used)) == used:
                return record
            used = self._rules[rival] = needed

    def _fit(self, rival: Rival, threads: int) -> Result | str:
        """The rival's fit, or the reason why there is none."""
        try:
            return Result(self._finely_enough(rival, threads))
        except CCRMError as error:
            return str(error)
        finally:
            self.bar.update()

    def run(self, wanted: list[Rival]) -> None:
        """Fit each that is new, after its parents."""
        rivals = [rival for rival in dict.fromkeys(wanted) if rival.name not in self.rivals]
        self.rivals |= {rival.name: rival for rival in rivals}
        self.bar.total = max(self.bar.total, len(self.rivals))
        while rivals:
            ready = [rival for rival in rivals if set(rivals).isdisjoint(rival.parents)]
            at_once = min(self.most_at_once, len(ready))
            fit = partial(self._fit, threads=self.base.options.n_threads if at_once == 1 else 1)
            for rival, found in zip(ready, in_parallel(fit, ready, at_once), strict=True):
                if isinstance(found, str):
                    self.failures[rival.name] = found
                else:
                    self.results[rival] = found
            rivals = [rival for rival in rivals if rival not in ready]

    def refit(self, rival: Rival) -> Result:
        """As `fit` would, with its normals and intervals, but from the maximum that was found."""
        sample, options = self._posed(rival, self.base.options.n_threads)
        return Result(self._estimate(sample, replace(options, start=self.results[rival], starts=0)))

    # Judging the fits.

    @property
    def _design_effect(self) -> float:
        return mixture_of(record_of(self.results[ONE_SLOPE]), "").design_effect

    def _price(self, fit: Result) -> float:
        """What the criterion charges for one parameter."""
        return math.log(fit.nobs / self._design_effect)

    def criterion(self, rival: Rival) -> float:
        """The place of a kink or a jump is charged as a parameter."""
        fit = self.results[rival]
        return criterion(fit, self._design_effect) + rival.n_places(self.terms) * self._price(fit)

    def _aic(self, rival: Rival) -> float:
        """BIC is harsh on a model whose parameters only approximate a shape, and AIC is not."""
        mixture = mixture_of(record_of(self.results[rival]), "")
        return 2 * mixture.n_parameters - ratio_statistic(mixture.loglik, self._design_effect)

    def separation(self, rival: Rival) -> Separation:
        if rival not in self._separations:
            sample = with_period(*self._posed(rival, 1))
            self._separations[rival] = separation_of(record_of(self.results[rival]), sample)
        return self._separations[rival]

    def _differs_from_its_twin(self, rival: Rival) -> bool:
        """Whether equal slopes are rejected, by the criteria with their price given back."""
        twin = rival.twin(self.terms)
        if twin not in self.results or self.flaw(twin):
            return True
        fit = self.results[rival]
        df = (self.K - 1) * len(fit.random)
        if twin.kinds is Kinds.NONE:
            df += record_of(fit).distribution.grid.n_cells - 1
        statistic = self.criterion(twin) - self.criterion(rival) + df * self._price(fit)
        return chi_square("", max(statistic, 0.0), df).pvalue <= LEVEL

    def flaw(self, rival: Rival) -> Flaw | None:
        """Why a fit cannot count as evidence for its side."""
        fit = self.results[rival]
        codes = {finding.code for finding in fit.diagnostics}
        if not rival.has_types:
            return Flaw.DEGENERATE if "collapsed_type" in codes else None
        if not codes.isdisjoint(["binary_outcome", "binary_types"]):
            return Flaw.BINARY
        if not self._differs_from_its_twin(rival):
            return Flaw.EQUAL_SLOPES
        if "count_outcome" in codes:
            return Flaw.COUNT
        if "heaped_outcome" in codes:  # with one slope, top-coding 1.5% of the rows lets types win
            return Flaw.CENSORED
        if not _DEGENERATE.isdisjoint(codes):
            return Flaw.DEGENERATE
        if not any(test.pvalue <= LEVEL for test in fit.homogeneity_tests):
            return Flaw.VAGUE_SLOPES
        if rival.shares is Shares.BY_X and self.separation(rival).coexisting < _LEAST_COEXISTING:
            return Flaw.ONE_CURVE
        shapes = (shape for shape in SHAPES if shape in self.results and not self.flaw(shape))
        if any(self._aic(shape) < self._aic(rival) for shape in shapes):
            return Flaw.A_SHAPE
        return None

    def table(self) -> pd.DataFrame:
        """`Comparison.table`, for the rivals so far."""
        rows = {
            rival.name: {
                "types": rival.has_types,
                "sound": self.flaw(rival) is None,
                "loglik": fit.loglik,
                "parameters": fit.n_parameters,
                "criterion": self.criterion(rival),
            }
            for rival, fit in self.results.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index").sort_values("criterion", kind="stable")
        table["behind"] = table["criterion"] - table["criterion"][best_in(table)]
        table["description"] = [self.rivals[name].description for name in table.index]
        return table.rename_axis("model")

    # Rivals that depend on how the others fared.

    def _leader(self, has_types: bool) -> Rival:
        """The best of one side that has a straight mean, a sound one if there is any."""
        side = [r for r in self.results if r.has_types == has_types and r.mean is Mean.STRAIGHT]
        return min(side, key=lambda rival: (self.flaw(rival) is not None, self.criterion(rival)))

    def _best_with_types(self) -> Rival | None:
        """The best of them, sound or not; None if it has clearly lost."""
        typed = min((rival for rival in self.results if rival.has_types), key=self.criterion)
        without = self._leader(False)
        return None if self.criterion(typed) > self.criterion(without) + CLEAR else typed

    def try_skews(self) -> None:
        """Where types may yet win: a slope that leans as they do, and a changing shape."""
        typed = self._best_with_types()
        if typed is None or self.flaw(typed) in (Flaw.CENSORED, Flaw.BINARY, Flaw.COUNT):
            return
        fit = self.results[typed]
        third_moment = fit.marginals[0] @ (fit.support[0] - fit.mean[0]) ** 3
        rivals = [Rival(Kinds.RIGHT_SKEWED_SLOPE if third_moment > 0 else Kinds.LEFT_SKEWED_SLOPE)]
        has_an_error = not (self.terms.has_units or self.terms.has_family)
        if self.terms.has_intercept and has_an_error and fit.nobs >= _ROWS_FOR_A_SHAPE:
            rivals += SHAPES
        self.run(rivals)

    def try_bends(self) -> None:
        """The best of each side gets a curve, and the best without types a kink and a jump too.

        While types stand, their twin and one slope get them all. If a bend wins, a changing spread
        may have been that bend, so the plainer rivals get it too; as do the types.
        """
        means = [mean for mean in Mean if Rival(mean=mean).mean_terms(self.terms)]
        typed = self._leader(True)
        bent = [replace(self._leader(False), mean=mean) for mean in means]
        if self._best_with_types() is not None:
            plainer = ONE_SLOPE, typed.twin(self.terms)
            bent += [replace(rival, mean=mean) for rival in plainer for mean in means]
        if Mean.CURVED in means:
            bent += [replace(r, mean=Mean.CURVED) for r in (typed, typed.twin(self.terms))]
        self.run(bent)
        best = min(self.results, key=self.criterion)
        if best.mean is not Mean.STRAIGHT:
            others = [typed, typed.twin(self.terms), *(r for r in self.results if r.is_plain)]
            self.run([replace(rival, mean=best.mean) for rival in others])
