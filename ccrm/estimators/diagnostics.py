"""Findings about a fit, in plain words."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence

from ccrm.data.censoring import ENDS
from ccrm.data.sample import Layout
from ccrm.errors import CCRMWarning, quoted
from ccrm.records import DEGENERATE, Diagnostic, TestResult
from ccrm.sums.heaps import Shape, Support
from momentgen.runtime import MAX_INDEX_CELLS, MAX_INDEX_ORDER, Specification

LEVEL = 0.05
NEARLY_EMPTY = 0.02
_SMALL_FOR_HIGH_POWERS = 100_000  # below this, the paper's J test is oversized from order 5 on
_SMALL_FOR_LIKELIHOOD = 1000
_WIDENING = 1.15  # errors too small by this factor make a 5% test reject 9% of the time
_FEW_CLUSTERS = 50
_DRAWS_A_PARAMETER = 50  # in indices
# With G levels the bias is about G / (5 sqrt(n)) standard errors on the paper's design. From half
# a standard error, a 5% test rejects 8% of the time.
_MOST_LEVELS = 2.5
_WILD_KURTOSIS = 200
_OVERSIZED_J = " At this order and sample size the test also rejects many true models."

OF_THE_OUTCOME = frozenset({"heaped_outcome", "binary_outcome", "count_outcome"})
_WARNED = DEGENERATE | {
    "invalid_moments",
    "nearly_empty_category",
    "few_clusters",
    "small_groups",
    "rival_maximum",
    "shares_follow_x",
    "all_censored",
    "perfect_prediction",
    "binary_types",
    "extra_spread",
    "limit_not_reached",
    "lagged_outcome",
    "weak_instruments",
    "dependent_errors",
    "variance_by_type",
    *OF_THE_OUTCOME,
}


def warn(diagnostics: Iterable[Diagnostic], prefix: str = "") -> None:
    """Findings that void the numbers also warn, for those who never print a summary."""
    if messages := [d.message for d in diagnostics if d.code in _WARNED]:
        warnings.warn(prefix + " ".join(messages), CCRMWarning, stacklevel=3)


def restrained(name: str, share: float, slope: float, floor: float) -> list[Diagnostic]:
    return [
        Diagnostic(
            "nearly_empty_category",
            f"Left free, a category of {name!r} thins out to probability {share:.2g}, with slope "
            f"{slope:.4g}. That cannot be told from no category, so do not report it as a group.",
        ),
        Diagnostic(
            "probability_at_floor",
            f"The fit shown keeps every probability at {floor:.2g} or more. "
            "Its points and probabilities are therefore not estimates to report, and have no "
            "standard errors. Fit a smaller K, or try the likelihood method.",
        ),
    ]


def homogeneity(name: str, test: TestResult) -> Iterator[Diagnostic]:
    if test.pvalue > LEVEL:
        yield Diagnostic(
            "no_heterogeneity",
            f"There is no evidence that the slope on {name!r} varies (p = {test.pvalue:.2f}). If "
            "it does not, the categories are not identified; report K = 1.",
        )


def misspecification(test: TestResult, n: int = 0, order: int = 1) -> Iterator[Diagnostic]:
    oversized = order > 3 and n < _SMALL_FOR_HIGH_POWERS
    if test.pvalue < LEVEL:
        yield Diagnostic(
            "j_test_rejects",
            f"The J test rejects the model ({test}): the conditions do not all hold, so the "
            "estimates may be biased. Common causes are a nonlinear mean and errors whose spread "
            "or skew depends on the regressors." + (_OVERSIZED_J if oversized else ""),
        )


def cluster_count(clusters: int | None) -> Iterator[Diagnostic]:
    if clusters is not None and clusters < _FEW_CLUSTERS:
        yield Diagnostic(
            "few_clusters",
            f"There are only {clusters} clusters. Standard errors are then too small and tests "
            "reject too often.",
        )


def fixed_effects(cancelling: int | None) -> Iterator[Diagnostic]:
    """`cancelling` counts the clusters, if the residuals add up to zero within each."""
    if cancelling is not None:
        yield Diagnostic(
            "levels_within_clusters",
            "The residuals add up to zero within each cluster, as under a dummy for each. So the "
            "standard errors of intercepts and of such dummies are far too small: do not report "
            "them. Those of the slopes and the other controls hold.",
        )


def incidental_parameters(layout: Layout, n: int, groups: int | None) -> Iterator[Diagnostic]:
    """Levels that are fitted to a few rows each bend the residuals, and so bias the categories.

    `groups` counts those that are known to have lost their means, by dummies or not.
    """
    levels = max(len(layout.controls), groups or 0)
    if not layout.within and levels > _MOST_LEVELS * math.sqrt(n):
        yield Diagnostic(
            "small_groups",
            f"{levels:,} controls or group means are fitted to {n:,} rows. Their noise stays in "
            "the residuals, and biases the categories by more than their standard errors allow "
            "for. Use coarser groups; or if a group's rows share a type, name it as both unit and "
            "absorb. The least-squares slope is not affected.",
        )


def outcome(shape: Shape, has_categories: bool) -> Iterator[Diagnostic]:
    """One slope is the best linear fit to any outcome, so only categories need a continuous one."""
    if shape.support is Support.CONTINUOUS and shape.heap:
        yield Diagnostic(
            "heaped_outcome",
            f"About {shape.heap:.0%} of the rows pile up at or near an extreme of the outcome, as "
            "under top-coding, which can bias the slopes and shares badly. If they are censored, "
            'fit with censored=(lower, upper) and method="likelihood".',
        )
    if shape.support is Support.BINARY and has_categories:
        yield Diagnostic(
            "binary_outcome",
            "The outcome takes only two values, so u cannot be independent of the regressors, and "
            "the categories only trace those two values. Do not report them. For a 0/1 outcome "
            'use family="logit" or "probit".',
        )
    if shape.support is Support.COUNT and has_categories:
        yield Diagnostic(
            "count_outcome",
            "The outcome takes small whole numbers, as a count does. A count's spread grows with "
            "its mean, and this model takes that for a slope that varies, even in one population. "
            'Use family="poisson" or "negative_binomial".',
        )


def separated_levels(rows: int) -> Iterator[Diagnostic]:
    if rows:
        yield Diagnostic(
            "all_censored",
            f"{rows:,} rows lie in absorbed levels that are all censored at one limit. Such a "
            "level's effect has no finite estimate, and its rows say nothing of the other "
            "coefficients, so they were dropped.",
        )


def undetermined(labels: Sequence[str], layout: Layout) -> Iterator[Diagnostic]:
    if labels and layout.family is not None:
        yield Diagnostic(
            "perfect_prediction",
            f"Through {quoted(labels, 6)} the fit predicts some rows perfectly, as when a dummy's "
            "rows are all zero. So there is no finite estimate to report. The other estimates "
            "hold. Merge that level with another, or drop its rows.",
        )
    elif labels:
        yield Diagnostic(
            "all_censored",
            f"Only censored rows speak of {quoted(labels, 6)}, as when a dummy's rows are all at "
            "a limit. So there is no finite estimate to report. The other estimates hold. Merge "
            "that level with another, or drop its rows.",
        )


def unreached_limits(layout: Layout, counts: Sequence[float]) -> Iterator[Diagnostic]:
    """`counts` are the observations at the lower and at the upper limit."""
    for end, limit, count in zip(ENDS, layout.limits, counts, strict=False):
        is_given = isinstance(limit, str) or (limit is not None and math.isfinite(limit))
        if is_given and not count:
            yield Diagnostic(
                "limit_not_reached",
                f"No row is at the {end} limit, so it had no effect. If some should be, give the "
                f"limit on the scale of {layout.names[0]!r}: in logs, if that is a logarithm.",
            )


def variance_by_type(name: str) -> Diagnostic:
    return Diagnostic(
        "variance_by_type",
        f"The variance of a unit's errors goes with its slope on {name!r}. This fit takes all "
        'types to have the same, and is then biased. Use method="likelihood" with types and '
        "scale_by_type=True.",
    )


def wild_rows(have_a_normal: bool) -> Diagnostic:
    effect = "They widen the density of u for all rows, which blurs the categories."
    if have_a_normal:
        effect = (
            "They have a normal of their own and barely move the slopes, but they do move the "
            "intercept, the moments of u and least squares."
        )
    return Diagnostic(
        "outliers",
        f"A few rows make up most of the residual's variance. {effect} Check whether they are "
        "codes for a missing value.",
    )


def types(
    spec: Specification, layout: Layout, slopes: Sequence[TestResult], overall: TestResult
) -> Iterator[Diagnostic]:
    """`overall` tests for one type, and `slopes` that each slope is the same in all."""
    if spec.types > 1 and overall.pvalue > LEVEL:
        yield Diagnostic(
            "no_heterogeneity",
            f"There is no evidence of more than one type (p = {overall.pvalue:.2f}). If there is "
            "just one, the types are not identified; report types=1.",
        )
    elif spec.types > 1:
        yield from common_slopes(layout, slopes)


def fewer_dimensions(types: int) -> Diagnostic:
    return Diagnostic(
        "fewer_dimensions",
        f"The slopes of {types} types can span {types - 1} dimensions, but the last is no more "
        "than noise would give. Either a type is spare, so fit one fewer; or the types lie on one "
        "line or plane, which needs order=5 or more. Do not report these types.",
    )


def common_slopes(layout: Layout, slopes: Sequence[TestResult]) -> Iterator[Diagnostic]:
    for name, test in zip(layout.random, slopes, strict=True):
        if test.pvalue > LEVEL:
            yield Diagnostic(
                "common_slope",
                f"There is no evidence that the slope on {name!r} differs between the types "
                f"(p = {test.pvalue:.2f}). Do not report a difference.",
            )


def intercepts(test: TestResult) -> Iterator[Diagnostic]:
    if test.pvalue < 0.01:
        yield Diagnostic(
            "intercepts_differ",
            f"The data reject a common intercept ({test}): the outcome's spread is not least "
            "where the regressors are zero, so these estimates depend on where they are counted "
            'from. Try types=2 with "Intercept" in random.',
        )


def narrow_intervals(factor: float) -> Iterator[Diagnostic]:
    if factor > _WIDENING:
        size = f"up to {factor:.2f} times" if factor < 100 else "over 100 times"
        yield Diagnostic(
            "small_sample",
            "This sample understates the variance of the moment conditions. Allowing for that "
            f'would make the intervals {size} as wide. method="optimal" allows for it, and is '
            "more precise.",
        )


def unsafe_wald(labels: Sequence[str], are_traced: bool) -> Iterator[Diagnostic]:
    """For the parameters of a system whose Wald intervals the S statistic contradicts."""
    if labels:
        remedy = (
            "Report their intervals, which are from S."
            if are_traced
            else 'Fit with intervals="auto".'
        )
        yield Diagnostic(
            "weak_identification",
            f"The conditions do not pin down {quoted(labels, 6)} as well as the standard errors "
            f"say: a test that holds under weak identification leaves more open. {remedy}",
        )


def sample_size(n: int, spec: Specification) -> Iterator[Diagnostic]:
    if spec.most > 1 and n < _SMALL_FOR_LIKELIHOOD:
        yield Diagnostic(
            "small_sample",
            f"With {n:,} observations, tests on the categories may reject more often than their "
            "level says. Read Wald intervals as too narrow.",
        )


def tails(kurtosis: float) -> Iterator[Diagnostic]:
    if kurtosis > _WILD_KURTOSIS:
        yield Diagnostic(
            "outliers",
            f"The residual has a kurtosis of {kurtosis:,.0f}: a few rows dominate its higher "
            "moments, and with them the estimates. Look for outliers, or take logs.",
        )


def invalid_moments(name: str, K: int) -> Diagnostic:
    return Diagnostic(
        "invalid_moments",
        f"No distribution on {K} points has the estimated moments of the slope on {name!r}. The "
        "nearest one found is shown. Fit a smaller K.",
    )


def joint_not_identified(order: int, needed: int, n_cells: int = 0) -> Diagnostic:
    remedy = f"order={needed} would give it."
    if n_cells > MAX_INDEX_CELLS or (n_cells and needed > MAX_INDEX_ORDER):
        remedy = "It has too many cells to estimate; types may serve in its place."
    return Diagnostic(
        "joint_not_identified",
        f"Moments up to order {order} give the marginals and pairwise tables, but not the joint "
        f"table. {remedy}",
    )


def table_not_in_data(has_pairs: bool) -> Diagnostic:
    known = "marginals and the pairwise tables" if has_pairs else "marginals"
    return Diagnostic(
        "joint_not_identified",
        f"The regressors' values identify the {known}, but not the joint table. That happens when "
        "dummies are never one together: no row then shows how their slopes go together.",
    )


def rows_for_parameters(draws: int, n_parameters: int) -> Iterator[Diagnostic]:
    """`draws` are the rows, or any clusters."""
    if draws < _DRAWS_A_PARAMETER * n_parameters:
        yield Diagnostic(
            "small_sample",
            f"{draws:,} independent rows or clusters are few for {n_parameters:,} parameters. "
            "Tests may then reject more often than their level says.",
        )


def lost_conditions(count: int) -> Diagnostic:
    return Diagnostic(
        "ill_conditioned",
        f"{count} condition(s) were dropped because they are numerically indistinguishable from "
        "the others. Outliers, a discrete outcome or a high order cause this; standard errors may "
        "be poor.",
    )


UNTRACED = Diagnostic(
    "weak_identification",
    "The types are not far enough apart for Wald intervals to be safe, and this model is too large "
    'for profiles by default. Ask for them with intervals="profile", or fit fewer types.',
)
INTERCEPT_OF_SMALL_GROUPS = Diagnostic(
    "levels_within_clusters",
    "The absorbed groups are small, so the standard errors come from their totals, in which the "
    "residuals cancel. That of the intercept is then too small: do not report it. The others hold.",
)
NOT_CONVERGED = Diagnostic(
    "not_converged",
    "The optimiser did not converge, so these numbers are not the estimator. Fit a smaller model.",
)
SINGULAR = Diagnostic(
    "singular",
    "The parameters are not locally identified at the estimate, so they have no standard errors. "
    "Fit a smaller model.",
)
NEGATIVE_ERROR_VARIANCE = Diagnostic(
    "negative_error_variance",
    "The estimated variance of u is negative: the residual's spread grows faster with the "
    "regressor than random slopes allow. The model does not describe these data.",
)
