"""One replication of a Monte Carlo experiment, and the true values that it is measured against."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccrm.api import Job, job_for
from ccrm.data.arrays import from_arrays
from ccrm.errors import CCRMError, SpecificationError, choose
from ccrm.estimates import Distribution, Estimates
from ccrm.estimators.methods import checked, estimate
from ccrm.grid import INTERCEPT, Grid, label
from ccrm.options import WALD, Options, several_columns
from ccrm.records import record_of
from ccrm.results import vectors
from ccrm.results.matching import matched
from ccrm.results.parameters import parameters_of
from ccrm.results.result import Result

from .designs import Design, generator, require_design, sample_from

TESTS = ("j_test", "homogeneity_test", "independence_test")


class DesignTrial(NamedTuple):
    """The fit takes the design's shares, scales, units, effects and limits, as far as it can.

    In its `options`, "unit" and "period" name the draw's columns.
    """

    design: Design
    n: int
    options: Options

    @classmethod
    def of(cls, design: Design, n: int, arguments: Mapping[str, Any]) -> "DesignTrial":
        given: dict[str, Any] = dict(arguments, intervals=WALD)
        if given["family"] not in (None, "student") or given["offset"] or given["trials"]:
            raise SpecificationError(
                "A Design's outcome is its index plus an error. For another family, give a "
                "function that draws a table, with formula= and random=."
            )
        if given["instruments"] is not None:
            raise SpecificationError(
                "A Design has no instruments. Give a function that draws a table, with formula= "
                "and random=."
            )
        count = design.probabilities.size
        if given["K"] is None and given["types"] is None:
            given |= {"types": count} if design.types else {"K": design.probabilities.shape}
        given["K"] = 2 if given["K"] is None else given["K"]
        several = (given["types"] or 0) > 1 and given["method"] == "likelihood"
        given["scale_by_type"] |= several and design.type_scales is not None
        if given["censored"] is not None:
            design = replace(design, censored=given["censored"])
        elif given["method"] == "likelihood":
            given["censored"] = design.censored
        given |= _panel_options(design, given)
        is_within = given["unit"] in several_columns(given["absorb"])
        intercept = bool(given["types"] and np.ndim(design.intercept)) and not is_within
        return cls(design, n, checked(given, len(design.support), intercept))

    def draw(self, rng: np.random.Generator) -> Any:
        return self.design._draw(self.n, rng)

    def fit(self, draw: Any) -> Result:
        options = self.options
        if options.method == "likelihood":
            shares = draw.shares if options.spec.types > 1 else None
            options = replace(options, shares=shares, scale=draw.scale)
        options = replace(
            options,
            unit=options.unit and draw.unit,
            period=options.period and draw.period,
            cluster=[getattr(draw, name) for name in options.cluster_ways] or None,
            absorb=[getattr(draw, name) for name in options.absorbed] or None,
        )
        record = estimate(from_arrays(draw.y, draw.x, draw.z, True, options), options)
        return Result(matched(record, self._true_coefficients(record.residual_sd)))

    def _true_coefficients(self, typical_sd: float) -> dict[str, float]:
        """By label, if the fit has the design's types. Their s.d. of u is known up to a factor."""
        design, count = self.design, self.design.probabilities.size
        if not design.types or self.options.spec.types != count:
            return {}
        grid = Grid((count,) * len(design.support), True, count, bool(np.ndim(design.intercept)))
        values = np.concatenate([*design.support, np.ravel(design.intercept)])
        truth = dict(zip(grid.point_labels, values, strict=False))
        if design.type_scales is not None:
            deviations = typical_sd * np.divide(design.type_scales, np.mean(design.type_scales))
            truth |= {label("u_sd", k): sd for k, sd in enumerate(deviations, 1)}
        return truth

    def truth(self) -> dict[str, float]:
        """By label. The categories have none if their number is not the design's."""
        design, spec = self.design, self.options.spec
        shares, K = design.probabilities, tuple(b.size for b in design.support)
        if design.shares is not None:
            shares = design._prior(_normal_points(len(design.shares[0]))).mean(axis=0)
        own = Grid(K, True, len(shares) * design.types, bool(np.ndim(design.intercept)))
        values = np.concatenate([shares.ravel(), *design.support, np.ravel(design.intercept)])
        true, truth = Distribution(own, Estimates(values, np.zeros(0)), ()), dict[str, float]()
        fitted = Grid.of(spec, self.options.method == "likelihood")
        if fitted.K == K and (spec.p == 1 or fitted.types == own.types):
            for axes in fitted.reported:
                truth |= zip(
                    fitted.table_labels(axes), true.table(axes or own.whole).ravel(), strict=True
                )
            truth |= zip(own.point_labels, values[shares.size :], strict=False)
            truth |= self._true_terms()
        truth |= {INTERCEPT: math.nan if own.intercept or self.options.absorb else design.intercept}
        truth |= {f"gamma_{k}": value for k, value in enumerate(design.gamma, 1)}
        labels = [label("m", *q) for q in spec.moment_exponents]
        truth |= zip(labels, true.moments(spec.moment_exponents, values), strict=True)
        return truth | {f"ols_{j + 1}": true.mean(j, values) for j in range(spec.p)}

    def _true_terms(self) -> dict[str, float]:
        design, truth = self.design, dict[str, float]()

        def names(role: str, count: int) -> list[str]:
            return [role] if count == 1 else [f"{role}{j + 1}" for j in range(count)]

        if design.shares is not None:
            odds = np.column_stack([np.log(design.probabilities), design.shares])
            terms = [INTERCEPT, *names("shares", odds.shape[1] - 1)]
            for k, row in enumerate(odds[1:] - odds[0], 2):
                truth |= {
                    f"share_{k}[{term}]": value for term, value in zip(terms, row, strict=True)
                }
        if design.type_scales is not None:
            factors = np.array(design.type_scales) / design.type_scales[0]
            truth |= {f"u_sd_{k} / u_sd_1": factor for k, factor in enumerate(factors[1:], 2)}
        terms = names("scale", len(design.scale))
        return truth | {
            f"scale[{term}]": value for term, value in zip(terms, design.scale, strict=True)
        }

    def estimates(self, fit: Result) -> tuple[list[str], np.ndarray]:
        """Labels; and a row of values, and one of standard errors."""
        record, (labels, params) = record_of(fit), parameters_of(fit)
        moments = vectors.moments(record)
        controls = {name: f"gamma_{k}" for k, name in enumerate(record.layout.controls, 1)}
        labels = [*(controls.get(name, name) for name in labels), *moments.labels]
        labels += [f"ols_{j + 1}" for j in range(record.spec.p)]
        parts = [
            params,
            moments.estimates,
            record.least_squares.part(slice(1, 1 + record.spec.p)),
        ]
        rows = [(part.values, part.errors) for part in parts]
        if record.type_sd_labels:  # the s.d. of u is not known, but these ratios are
            ratios = [f"u_sd_{k + 1} / u_sd_1" for k in range(1, record.spec.types)]
            labels, rows = labels + ratios, [*rows, fit.delta_method(ratios).to_numpy().T[:2]]
        return labels, np.hstack(rows)


def _panel_options(design: Design, given: Mapping[str, Any]) -> dict[str, Any]:
    """`unit`, `cluster` and `absorb` as they are given, or else as suits the design."""
    chosen = {
        name: several_columns(given[name]) for name in ("unit", "period", "cluster", "absorb")
    }
    for name, columns in chosen.items():
        if columns and design.unit_size == 1:
            raise SpecificationError(f"{name} needs a design with units. Give it a unit_size.")
        for column in columns:
            choose(name, column, [name] if name in ("unit", "period") else ["unit", "period"])
    if design.unit_size == 1:
        return {}
    effects = {"unit": design.unit_effects, "period": design.period_effects}
    absorb = chosen["absorb"] or [name for name, size in effects.items() if size]
    cluster = chosen["cluster"] or ["unit"]
    # Clusters by period cut through the units, whose rows then count one by one.
    has_unit = "period" not in cluster and (given["method"] == "likelihood" or "unit" in absorb)
    if has_unit or chosen["unit"]:
        return {"unit": "unit", "cluster": given["cluster"], "absorb": absorb or None}
    return {"cluster": cluster, "absorb": absorb or None}


def _normal_points(size: int) -> np.ndarray:
    """For means over standard normal terms."""
    from scipy.stats import qmc

    return qmc.MultivariateNormalQMC(np.zeros(size), seed=0).random(1 << 17)


class FunctionTrial(NamedTuple):
    """`function(rng, n)` returns a table, to which the job is applied."""

    function: Callable[[np.random.Generator, int], Any]
    n: int
    job: Job
    true_values: Mapping[Any, float]

    def draw(self, rng: np.random.Generator) -> Any:
        return self.function(rng, self.n)

    def fit(self, draw: Any) -> Any:
        fit = self.job.run_in_bulk(self.job.sample(draw))
        return Result(matched(record_of(fit), self.truth())) if isinstance(fit, Result) else fit

    def truth(self) -> dict[str, float]:
        return {str(name): float(value) for name, value in self.true_values.items()}

    def estimates(self, fit: Any) -> tuple[list[str], np.ndarray]:
        labels, estimates = parameters_of(fit)
        return list(labels), np.array([estimates.values, estimates.errors])


def trial_for(design: Any, n: int, arguments: Mapping[str, Any]) -> DesignTrial | FunctionTrial:
    """From the `locals()` of `montecarlo` or `precision`."""
    if arguments["system"] is None and arguments["formula"] is None:
        return DesignTrial.of(require_design(design), n, arguments)
    function = design if callable(design) else partial(sample_from, require_design(design))
    job = job_for({**arguments, "K": arguments["K"] or 2})
    return FunctionTrial(function, n, job, arguments.get("truth") or {})


def run_trial(trial: DesignTrial | FunctionTrial, seed: int, i: int) -> Any:
    """(labels, estimates, standard errors, p-values, codes), or the message of an error."""
    draw = trial.draw(generator(seed, i))
    try:
        fit = trial.fit(draw)
    except CCRMError as error:
        return str(error)
    labels, rows = trial.estimates(fit)
    pvalues = [
        getattr(fit, name).pvalue if hasattr(type(fit), name) or name == "j_test" else math.nan
        for name in TESTS
    ]
    return labels, *rows.tolist(), pvalues, [finding.code for finding in fit.diagnostics]
