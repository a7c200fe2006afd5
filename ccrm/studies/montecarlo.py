"""Monte Carlo experiments: bias, RMSE, size and power."""

from __future__ import annotations

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.errors import DataError, choose
from ccrm.options import DEFAULT_METHOD
from ccrm.records import DEGENERATE
from ccrm.reports.plots import plot_power
from ccrm.results.display import Displayed, Figures, Summary, Text
from ccrm.results.parameters import check_alpha
from momentgen.runtime import whole_number

from .designs import Design, generator, rows_to_draw
from .replications import MOST_REPLICATIONS, replicate
from .trials import TESTS, DesignTrial, FunctionTrial, run_trial, trial_for

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Displayed):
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
        outcomes = (
            f"{len(self.codes):,} replications: {self.n_degenerate} degenerate, "
            f"{len(self.failures)} failed"
        )
        notes = [
            f"Rejections at 5%: {rates or 'no test applies'}",
            "Diagnostics: " + (", ".join(f"{c} {k}" for c, k in sorted(counts.items())) or "none"),
            *(f"First failure: {message}" for message in list(self.failures.values())[:1]),
        ]
        return Summary.of(
            [
                Text([self.description, outcomes, ""]),
                Figures(self.table(), "{:.4f}"),
                Text(["", *notes]),
            ]
        )


@cache
def _code_digest() -> bytes:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()


def _folder(checkpoint: str | os.PathLike, trial: DesignTrial | FunctionTrial, seed: int) -> Path:
    """Functions cannot be compared, so an experiment is known by its first sample and its fit."""
    import pandas as pd

    draw = trial.draw(generator(seed))
    if isinstance(trial, DesignTrial):
        parts = [part.tobytes() for part in draw if part is not None]
        model: Any = trial.options
    else:
        parts = [pd.util.hash_pandas_object(pd.DataFrame(draw)).to_numpy().tobytes()]
        model = trial.job
    key = hashlib.sha256(b"".join([*parts, repr((model, seed)).encode(), _code_digest()]))
    return Path(checkpoint).expanduser() / key.hexdigest()[:20]


def montecarlo(
    design: Design | Callable[[np.random.Generator, int], Any],
    n: int,
    replications: int = 1000,
    *,
    K: int | Sequence[int] | None = None,
    types: int | None = None,
    S: int | None = None,
    order: int | None = None,
    method: str = DEFAULT_METHOD,
    scale_by_type: bool = False,
    normals: int | None = None,
    start: Any = None,
    starts: int | None = None,
    constraints: str | Sequence[str] | None = None,
    independent: bool = False,
    unit: str | None = None,
    period: Any = None,
    dependence: str = "auto",
    within_type: str | Sequence[str] | None = None,
    cluster: Any = None,
    absorb: Any = None,
    censored: Any = None,
    family: Any = None,
    offset: Any = None,
    trials: Any = None,
    instruments: Any = None,
    system: Any = None,
    formula: str | None = None,
    random: str | Sequence[str] | None = None,
    truth: Mapping[Any, float] | None = None,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Fit many samples of n rows from a design. K, or types, defaults to the design's.

    In place of a `Design`, `design(rng, n)` may return a table. Then give `formula` and `random`,
    or a `system`, or all three as for `fit_system`; and the true parameters by name in `truth`.
    `unit`, `cluster` and `absorb` name its columns. A design's are "unit" and "period", and by
    default the fit absorbs the effects that it has.

    It runs on `workers` processes (default: all cores) or on your `executor`, with the same
    results either way. With a `checkpoint` folder, an interrupted run resumes where it stopped.
    """
    arguments = dict(locals(), threads=1)
    import pandas as pd

    n = rows_to_draw("n", n)
    replications = whole_number("replications", replications, most=MOST_REPLICATIONS)
    trial = trial_for(design, n, arguments)
    if isinstance(trial, DesignTrial):
        spec = trial.options.spec
        subject = f"{method}: n = {n:,}, {spec if method == 'gmm' else spec.model}"
    else:
        subject = f"{method if system is None else 'a custom system'}: n = {n:,}"
    folder = None if checkpoint is None else _folder(checkpoint, trial, seed)
    task = partial(run_trial, trial, seed)
    runs = replicate(task, replications, f"n = {n:,}", workers, executor, folder, progress)

    failures = {i: run for i, run in enumerate(runs) if isinstance(run, str)}
    if len(failures) == replications:
        raise DataError(f"Every replication failed. The first said: {runs[0]}")
    blank: tuple = [], [], [], [np.nan] * len(TESTS), ["failed"]
    labels, values, errors, pvalues, codes = zip(
        *(blank if i in failures else run for i, run in enumerate(runs)), strict=True
    )
    estimates, std_errors = (
        pd.DataFrame(
            [dict(zip(*pair, strict=True)) for pair in zip(labels, rows, strict=True)], dtype=float
        )
        for rows in (values, errors)
    )
    known = trial.truth() | {str(name): value for name, value in (truth or {}).items()}
    for name in map(str, truth or ()):
        choose("parameter in truth", name, list(estimates))
    return MonteCarlo(
        f"Monte Carlo of {subject}, seed {seed}",
        pd.Series(known, dtype=float).reindex(estimates.columns),
        estimates,
        std_errors,
        pd.DataFrame(pvalues, columns=TESTS),
        tuple(map(tuple, codes)),
        failures,
    )
