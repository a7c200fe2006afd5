"""The public entry points for a fit: check the request, load, estimate, wrap.

Modules that need pandas are imported on use, so that `fit_arrays` does without it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from ccrm.data.arrays import from_arrays, named_columns
from ccrm.data.sample import Sample
from ccrm.errors import SpecificationError, choose
from ccrm.estimators.diagnostics import warn
from ccrm.estimators.methods import checked, estimate
from ccrm.estimators.systems.estimate import estimate_system
from ccrm.estimators.systems.optimal import require_restricted_model
from ccrm.grid import INTERCEPT
from ccrm.options import DEFAULT_METHOD, Options, keywords_in
from ccrm.results.result import Result
from ccrm.results.system import SystemResult
from momentgen.runtime import whole_number

if TYPE_CHECKING:
    from ccrm.data.request import Request
    from momentgen import MomentSystem

_SYSTEM_OPTIONS = {"start", "method", "intervals", "weights", "weight_type", "cluster", "threads"}


def fit(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    K: int | Sequence[int] = 2,
    types: int | None = None,
    S: int | None = None,
    order: int | None = None,
    method: str = DEFAULT_METHOD,
    shares: Any = None,
    scale: Any = None,
    scale_by_type: bool = False,
    unit: Any = None,
    period: Any = None,
    dependence: str = "auto",
    within_type: str | Sequence[str] | None = None,
    normals: int | None = None,
    start: Any = None,
    starts: int | None = None,
    constraints: str | Sequence[str] | None = None,
    independent: bool = False,
    intervals: str = "auto",
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    absorb: Any = None,
    censored: Any = None,
    family: Any = None,
    offset: Any = None,
    trials: Any = None,
    instruments: Any = None,
    threads: int | None = None,
) -> Result:
    """Estimate y = x'beta + z'gamma + u, where each slope in beta takes K values across rows.

    Args:
        formula: The one that you would give to least squares, such as "y ~ x + I(z**2) + C(g)".
        data: A pandas, polars, Arrow or Dask table, a path, or `ccrm.scan(path)`. Rows with missing
            values are dropped and counted.
        random: The term or terms with random slopes. With `types`, "Intercept" may be one.
        K: The number of categories, or one number for each random slope.
        types: In place of K, the number of kinds of row, each with its own random terms.
        S: Use the conditions E[x^s (E(y^r | x) - y^r)] = 0 with s <= S - r. The default is
            S = order + 1 for one slope, and s <= r for several or with a random intercept.
        order: The highest r; by default 2 max(K) - 1.
        method: "gmm", the paper's estimator; "optimal", GMM with optimal instruments; or
            "likelihood". The next seven options are the likelihood's.
        shares: Terms that shift the types' probabilities, such as "female + age".
        scale: Terms that shift the log scale of u.
        scale_by_type: Whether each type has its own scale of u.
        unit: A column, or one label for each row. Rows with one label share one type.
        period: With `unit`, each row's time. By default, an absorbed column that could be one.
        dependence: How a unit's errors go together over the periods: "none", "ar1", "free", or
            "auto" to choose by BIC. Under GMM, "auto" gives each pair of periods its own moments.
        within_type: With `unit`, terms whose coefficients are also normal inside each type.
        normals: The number of normals in the density of u; by default the data choose. With 1 the
            fit is plain maximum likelihood.
        start: A result, or values by label, to climb from as well.
        starts: The number of other starts. With 0, `start` is the only one.
        constraints: Linear equations in the labels of `params`, such as ["b_1 = 0", "pi_1 = 0.3"].
        independent: Whether the slopes, each with its K values, are independent of one another.
        intervals: "auto" keeps Wald intervals where they are safe, and else traces profiles;
            "profile" and "wald" choose one kind. The paper's GMM has only Wald intervals.
        weights: A column name, or one value for each row.
        weight_type: "survey" for sampling weights, or "frequency" for counts of identical rows.
        cluster: A column name, or one label for each row. A list of two gives two-way clusters.
        absorb: A column with a fixed effect for each value, or a list of them; or write
            "y ~ x | firm + year". If one is also the `unit`, the fit holds in short panels.
        censored: (lower, upper): an outcome at a limit may lie beyond it. Each is a number, a
            column or None. The likelihood only.
        family: The outcome's law given its index, in place of an error u: "poisson",
            "negative_binomial", "logit", "probit", "student", or a `momentgen.Family`. It implies
            the likelihood.
        offset: With a family, a term that is added to the index, such as "np.log(hours)".
        trials: With "logit" or "probit", a term or a number. By default each row has one.
        instruments: Terms that instrument the random regressors, such as "w1 + w2"; or for others,
            "x ~ w1 + w2". Or write "y ~ z | x ~ w". Each one's first-stage residual is a control,
            and `shares` may name it as "residual(x)". The default method is then "optimal".
        threads: By default, all cores. The result does not depend on it.
    """
    job = job_for(locals())
    result = job.run(job.sample(data))
    warn(result.diagnostics)
    return result


def fit_arrays(
    y: Any,
    x: Any,
    z: Any = None,
    *,
    K: int | Sequence[int] = 2,
    types: int | None = None,
    S: int | None = None,
    order: int | None = None,
    method: str = DEFAULT_METHOD,
    shares: Any = None,
    scale: Any = None,
    scale_by_type: bool = False,
    unit: Any = None,
    period: Any = None,
    dependence: str = "auto",
    within_type: str | Sequence[str] | None = None,
    normals: int | None = None,
    start: Any = None,
    starts: int | None = None,
    constraints: str | Sequence[str] | None = None,
    independent: bool = False,
    intervals: str = "auto",
    intercept: bool | str = True,
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    absorb: Any = None,
    censored: Any = None,
    family: Any = None,
    offset: Any = None,
    trials: Any = None,
    instruments: Any = None,
    threads: int | None = None,
) -> Result:
    """`fit` for arrays: y is (n,), x is (n,) or (n, p), and the controls z are (n,) or (n, k).

    `intercept` is True, False, or with `types` "random"; x may then be None. `shares` and `scale`
    are arrays like z, as are `absorb` and two ways of `cluster`; `offset` and `trials` are like y.
    `instruments` are like z, and instrument every column of x.
    float64 input is read in place, in any memory order. Missing values are an error.
    """
    arguments = locals()
    if isinstance(intercept, str):
        choose("intercept", intercept, ["random"])
    p = 0 if x is None else len(named_columns("x", x))
    options = checked(arguments, p or int(intercept != "random"), intercept == "random")
    if x is None and intercept != "random":
        raise SpecificationError('x may be None only with intercept="random". Give the regressors.')
    record = estimate(from_arrays(y, x, z, bool(intercept), options), options)
    warn(record.diagnostics)
    return Result(record)


def fit_system(
    system: MomentSystem,
    data: Any,
    *,
    start: Mapping[Any, float] | None = None,
    formula: str | None = None,
    random: str | Sequence[str] | None = None,
    steps: int | None = None,
    method: str = "gmm",
    intervals: str = "auto",
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    threads: int | None = None,
) -> SystemResult:
    """Estimate a `momentgen.MomentSystem` by GMM.

    A system of your own reads each data symbol from the column of the same name. One that comes
    from `momentgen.derive(...).system()` needs `formula` and `random`, as in `fit`.

    start: values by symbol or name. The default is zero, or the unrestricted fit. If that leads
        to no solution with standard errors, six others around it are tried.
    steps: the number of minimisations; the first is weighted at `start`. By default the weights
        are iterated until they settle, so that the result does not depend on `start`.
    method: "gmm"; or for a system that only restricts the paper's, "optimal".
    intervals: as in `fit`. Profiles are of the S statistic, and hold under weak identification.
    """
    job = _system_job(system, formula, random, locals())
    result = job.run(job.sample(data))
    warn(result.diagnostics)
    return result


class Job(NamedTuple):
    """A checked request, and how to get a result from a sample of it."""

    request: Request
    fit: Callable[[Sample, Options], Any]

    def sample(self, data: Any) -> Sample:
        from ccrm.data.partitions import sample_of

        return sample_of(self.request, data)

    def run(self, sample: Sample) -> Any:
        return self.fit(sample, self.request.options)

    def run_in_bulk(self, sample: Sample) -> Any:
        """For one of many fits, whose intervals nobody reads."""
        return self.fit(sample, self.request.options.in_bulk())


def _fit_model(sample: Sample, options: Options) -> Result:
    return Result(estimate(sample, options))


def _fit_system(
    system: MomentSystem, steps: int | None, sample: Sample, options: Options
) -> SystemResult:
    return SystemResult(*estimate_system(system, sample, options, steps))


def job_for(arguments: Mapping[str, Any]) -> Job:
    """From a public function's `locals()`. A system may stand in the place of the formula."""
    from ccrm.data.formula import split_at_bar, split_instruments
    from ccrm.data.request import Request, term_list

    formula, random, system = map(arguments.get, ("formula", "random", "system"))
    if hasattr(formula, "conditions") and "system" in arguments:
        formula, system = None, formula
    formula, endogenous, instruments = split_instruments(formula, arguments.get("instruments"))
    arguments = {**arguments, "instruments": instruments}
    formula, absorbed = split_at_bar(formula)
    if absorbed and arguments.get("absorb") is not None:
        raise SpecificationError("Give fixed effects after the bar or in absorb, but not both.")
    if absorbed:
        arguments = {**arguments, "absorb": absorbed}
    if system is not None:
        return _system_job(system, formula, random, arguments)
    terms = term_list(random)
    slopes = [term for term in terms if term != INTERCEPT or arguments.get("types") is None]
    options = checked(arguments, len(slopes), len(slopes) < len(terms))
    if endogenous:
        options = replace(options, endogenous=endogenous)
    return Job(Request(formula, slopes, options), _fit_model)


def _system_job(system: Any, formula: Any, random: Any, arguments: Mapping[str, Any]) -> Job:
    from ccrm.data.formula import ParsedFormula, Term
    from ccrm.data.request import Request, term_list, terms_alone
    from momentgen import MomentSystem

    if not isinstance(system, MomentSystem):
        raise SpecificationError("system must be a momentgen.MomentSystem. For a formula, use fit.")
    if (system._model is None) != (formula is None) or (formula is None) != (random is None):
        raise SpecificationError(
            "Give formula= and random= if, and only if, the system comes from momentgen.derive."
        )
    keywords = keywords_in(arguments)
    for name in keywords.keys() - _SYSTEM_OPTIONS:
        if (value := keywords.pop(name)) is not None and value != getattr(Options, name):
            raise SpecificationError(f"A system sets its own model. Leave {name} out.")
    choose("method for a system", keywords.get("method", "gmm"), ["gmm", "optimal"])
    if keywords.get("method") == "optimal":
        require_restricted_model(system)
    columns = [Term.column(symbol.name) for symbol in system.data]
    if system._model is None:
        formula = ParsedFormula.of(columns[0], columns[1:])
        slopes = [term.name for term in columns[1:]]
    else:
        slopes = [term for term in term_list(random) if term != INTERCEPT or not system._model.a]
        further = columns[1 + system._model.p :]
        keywords["further"] = terms_alone(further) if further else None
    options, steps = Options(**keywords), arguments.get("steps")
    steps = None if steps is None else whole_number("steps", steps)
    return Job(
        Request(formula, slopes, options, [s.name for s in system._implied]),
        partial(_fit_system, system, steps),
    )


def without_instruments(job: Job, name: str) -> Job:
    """For a function that has no first stage, though a formula can ask for one."""
    if job.request.options.instruments is not None:
        raise SpecificationError(
            f"{name} takes no instruments. Put the first stage's residual among the controls, as "
            "a column; what it reports then ignores that stage's error."
        )
    return job
