"""Monte Carlo experiments: bias, RMSE, size and power."""

from __future__ import annotations

import hashlib
import os
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.data.arrays import from_arrays
from ccrm.errors import CCRMError, DataError, choose
from ccrm.estimators.methods import checked, estimate
from ccrm.options import Options
from ccrm.records import DEGENERATE, Distribution, Estimates, grid_moment
from ccrm.reports.plots import plot_power
from ccrm.results.labels import INTERCEPT, label, reported_tables, support_labels, table_labels
from ccrm.results.parameters import check_alpha
from ccrm.results.result import Result
from ccrm.results.summary import Summary
from momentgen.runtime import Specification, whole_number

from .designs import MOST_ROWS, Design, generator, require_design
from .replications import MOST_REPLICATIONS, replicate

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """One row for each replication in `estimates`, `std_errors`, `pvalues` and `codes`.

    A replication that raised an error is all NaN, with the code "failed" and its message in
    `failures`. A degenerate one keeps its estimate, and so counts in the bias and the RMSE.
    """

    description: str
    truth: pd.Series
    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    pvalues: pd.DataFrame
    codes: tuple[tuple[str, ...], ...]
    failures: dict[int, str]

    @property
    def n_degenerate(self) -> int:
        """Replications that ended on a boundary or did not converge."""
        return sum(not DEGENERATE.isdisjoint(codes) for codes in self.codes)

    def _rejections(self, parameter: str, value: float, alpha: float) -> pd.Series:
        check_alpha(alpha)
        errors = self.std_errors[parameter]
        gaps = (self.estimates[parameter] - value).abs()
        return (gaps > NormalDist().inv_cdf(1 - alpha / 2) * errors)[errors > 0]

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Bias, RMSE and size with their simulation errors.

        Size is taken over the replications that have a standard error; `no_se` counts the rest.
        """
        import pandas as pd

        errors = self.estimates - self.truth
        root, rmse = np.sqrt(errors.count()), np.sqrt((errors**2).mean())
        tests = {name: self._rejections(name, value, alpha) for name, value in self.truth.items()}
        size = pd.Series({name: test.mean() for name, test in tests.items()}, dtype=float)
        tested = pd.Series({name: len(test) for name, test in tests.items()})
        columns = {
            "true": self.truth,
            "bias": errors.mean(),
            "bias_se": errors.std() / root,
            "rmse": rmse,
            "rmse_se": (errors**2).std() / root / (2 * rmse),
            "size": size,
            "size_se": np.sqrt(size * (1 - size) / tested),
            "no_se": len(errors) - tested,
        }
        return pd.DataFrame(columns).dropna(subset="true")

    def rejection_rates(self, alpha: float = 0.05) -> pd.Series:
        """How often the J, homogeneity and independence tests reject, where they exist."""
        check_alpha(alpha)
        return ((self.pvalues < alpha).sum() / self.pvalues.count()).dropna()

    def power(
        self, parameter: str, values: Sequence[float] | None = None, alpha: float = 0.05
    ) -> pd.Series:
        """How often the test of parameter = value rejects; by default within 5 errors of truth."""
        import pandas as pd

        choose("parameter", parameter, list(self.truth.dropna().index))
        if values is None:
            reach = 5 * self.std_errors[parameter].median()
            values = list(self.truth[parameter] + np.linspace(-reach, reach, 81))
        rates = [self._rejections(parameter, value, alpha).mean() for value in values]
        return pd.Series(rates, list(values), name=parameter)

    def plot_power(self, parameters: Sequence[str] | None = None, alpha: float = 0.05) -> Any:
        """A matplotlib figure of power curves; by default for the probabilities and slopes."""
        if parameters is None:
            known = self.truth.dropna().index
            varying = [n for n in known if self.std_errors[n].max() > 0]
            chosen = [n for n in varying if n.startswith(("pi_", "b_"))]
            parameters = [n for n in chosen if n != "pi_2" or "pi_3" in known][:6] or ["m_1"]
        names = [parameters] if isinstance(parameters, str) else parameters
        curves = [self.power(name, alpha=alpha) for name in names]
        return plot_power(curves, self.truth, alpha, self.description)

    def summary(self) -> Summary:
        counts = Counter(code for codes in self.codes for code in set(codes))
        rates = ", ".join(f"{name} {rate:.3f}" for name, rate in self.rejection_rates().items())
        lines = [
            self.description,
            f"{len(self.codes):,} replications: {self.n_degenerate} degenerate, "
            f"{len(self.failures)} failed",
            "",
            self.table().to_string(float_format="{:.4f}".format, na_rep="n/a"),
            "",
            f"Rejections at 5%: {rates or 'no test applies'}",
            "Diagnostics: " + (", ".join(f"{c} {k}" for c, k in sorted(counts.items())) or "none"),
            *(f"First failure: {message}" for message in list(self.failures.values())[:1]),
        ]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())


def _replication(design: Design, n: int, options: Options, seed: int, i: int) -> Any:
    """(estimates, standard errors, p-values, codes), or the message of an error."""
    y, x, z, _ = design._draw(n, generator(seed, i))
    try:
        record = estimate(from_arrays(y, x, z), options)
    except CCRMError as error:
        return str(error)
    fit, ols = Result(record), record.least_squares.part(slice(1, 1 + options.p))
    parts = [fit._parameters.estimates, fit._moments.estimates, ols]
    values, errors = np.hstack([(part.values, part.errors) for part in parts])
    tests = [fit.j_test, fit.homogeneity_test, fit.independence_test]
    codes = [finding.code for finding in record.diagnostics]
    return values.tolist(), errors.tolist(), [test.pvalue for test in tests], codes


def _truth(design: Design, spec: Specification, joint: bool) -> dict[str, float]:
    """True values in the order of `_replication`; NaN for categories if K is not the design's."""
    table, support = design.probabilities, design.support
    values = np.concatenate([table.ravel(), *support])
    true = Distribution(table.shape, True, Estimates(values, np.zeros(0)), ())
    truth: dict[str, float] = {}
    for axes in reported_tables(spec.K, joint):
        labels = table_labels(spec.K, axes)
        cells = true.table(axes).ravel() if table.shape == spec.K else [np.nan] * len(labels)
        truth.update(zip(labels, cells, strict=True))
    points = np.concatenate(support) if table.shape == spec.K else [np.nan] * sum(spec.K)
    truth.update(zip(support_labels(spec.K), points, strict=True))
    truth[INTERCEPT] = design.intercept
    truth |= {f"gamma_{k}": value for k, value in enumerate(design.gamma, 1)}
    truth |= {label("m", *q): grid_moment(table, support, q) for q in spec.moment_exponents}
    return truth | {f"ols_{j + 1}": true.mean(j, values) for j in range(spec.p)}


@cache
def _code_digest() -> bytes:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def montecarlo(
    design: Design,
    n: int,
    replications: int = 1000,
    *,
    K: int | Sequence[int] | None = None,
    S: int | None = None,
    order: int | None = None,
    method: str = "gmm",
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Fit many samples of n rows from a design. K defaults to the design's.

    It runs on `workers` processes (default: all cores) or on your `executor`, with the same
    results either way. With a `checkpoint` folder, an interrupted run resumes where it stopped.
    """
    import pandas as pd

    require_design(design)
    n = whole_number("n", n, most=MOST_ROWS)
    replications = whole_number("replications", replications, most=MOST_REPLICATIONS)
    K = design.probabilities.shape if K is None else K
    options = checked(locals() | {"threads": 1}, len(design.support))
    spec = options.spec
    truth = pd.Series(
        _truth(design, spec, spec.identifies_joint or method == "likelihood"), dtype=float
    )
    folder = None
    if checkpoint is not None:
        # Functions cannot be compared, so the design is known by its first sample.
        sample = b"".join(part.tobytes() for part in design._draw(n, generator(seed)))
        key = hashlib.sha256(sample + repr((options, seed, list(truth))).encode() + _code_digest())
        folder = Path(checkpoint).expanduser() / key.hexdigest()[:20]
    task = partial(_replication, design, n, options, seed)
    runs = replicate(task, replications, f"n = {n:,}", workers, executor, folder, progress)

    failures = {i: run for i, run in enumerate(runs) if isinstance(run, str)}
    if len(failures) == replications:
        raise DataError(f"Every replication failed. The first said: {runs[0]}")
    blank = [np.nan] * len(truth), [np.nan] * len(truth), [np.nan] * 3, ["failed"]
    values, errors, pvalues, codes = zip(
        *(blank if i in failures else run for i, run in enumerate(runs)), strict=True
    )
    return MonteCarlo(
        f"Monte Carlo of {method}: n = {n:,}, {spec}, seed {seed}",
        truth,
        pd.DataFrame(values, columns=truth.index),
        pd.DataFrame(errors, columns=truth.index),
        pd.DataFrame(pvalues, columns=["j_test", "homogeneity_test", "independence_test"]),
        tuple(map(tuple, codes)),
        failures,
    )
