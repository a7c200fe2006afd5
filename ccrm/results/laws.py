"""The law of the outcome in a cell: its mean, its log density and its draws, on any rows.

There is one for each kind of component. `law_of` picks it, and nothing else asks which it is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ccrm.data.censoring import ABOVE, BELOW, SEEN, require_ordered, sides_of
from ccrm.data.periods import placed_in
from ccrm.data.sample import Rows, trials_of
from ccrm.errors import SpecificationError
from ccrm.options import AR1, INDEPENDENT
from ccrm.records import Mixture, Record
from ccrm.sums.dependence import UnitCovariance, drawn_errors, weighted_products
from ccrm.sums.histories import Histories, order_of
from momentgen.runtime import MEAN, FamilyForm, evaluate, likelihood_module

from .cells import TINY, cell_means, cell_scales, index_values
from .effects import effects_of

Draw = Callable[..., np.ndarray]  # as `momentgen.Family.draw`
Chosen = tuple[np.ndarray, np.ndarray]  # each row's cell and position, which index a (cells, rows)


class Law(Protocol):
    def observed_means(self, rows: Rows) -> np.ndarray:
        """(cells, rows): the expected outcome, as it is recorded."""

    def log_densities(self, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
        """(cells, draws): that of each row's outcome; or with units, of all of each unit's."""

    def drawn(self, rows: Rows, chosen: Chosen, rng: np.random.Generator) -> Rows:
        """The rows, with an outcome drawn in each one's chosen cell."""


def mixture_of(record: Record, what: str) -> Mixture:
    """What only the likelihood has. A fit by moments is refused as not giving `what`."""
    if record.mixture is None:
        raise SpecificationError(f'Moments do not give {what}. Fit with method="likelihood".')
    return record.mixture


def normals_of(record: Record, what: str) -> Mixture:
    """The density of u. A fit that has none is refused as not giving `what`."""
    if record.layout.family is not None:
        raise SpecificationError(
            f"A family has no error u, so it does not give {what}. Use predict or plot_types."
        )
    return mixture_of(record, what)


def law_of(record: Record, what: str, draw: Draw | None = None) -> Law:
    """A fit by moments is refused as not giving `what`. Only a family needs to be told its draw."""
    mixture = mixture_of(record, what)
    if record.layout.family is not None:
        return FamilyLaw(record, record.layout.family, draw)
    if record.layout.by_unit:
        return UnitLaw(record, mixture)
    return NormalsLaw(record, mixture)


def _by_draw(rows: Rows, logs: np.ndarray, frequencies: np.ndarray | None) -> np.ndarray:
    """From (cells, rows), for rows that are independent given their cell."""
    if rows.units is None:
        return logs
    weighted = logs if frequencies is None else logs * frequencies
    return np.array([np.bincount(rows.units, of_cell) for of_cell in weighted])


def _having(rows: Rows, outcome: np.ndarray) -> Rows:
    return replace(rows, columns=[outcome, *rows.columns[1:]])


@dataclass(frozen=True)
class FamilyLaw:
    record: Record
    form: FamilyForm
    draw: Draw | None

    @property
    def _own(self) -> list[float]:
        """Its parameters, in the user's units."""
        values = self.record.distribution.estimates.values[self.record.places.others]
        labels = self.record.other_labels
        return [values[labels.index(own.name)] for own in self.form.parameters]

    def _variables(self, rows: Rows) -> dict[str, np.ndarray | float]:
        indices = cell_means(self.record, rows)
        return self.form.variables(rows.columns[0], indices, trials_of(rows), self._own)

    def mean_at(self, indices: np.ndarray, trials: np.ndarray | float) -> np.ndarray:
        if self.form.mean is None:
            raise SpecificationError(
                f'The {self.form.name} family has no mean. Give it one, or use mean="index".'
            )
        means = evaluate(self.form.mean, self.form.variables(0.0, indices, trials, self._own))
        return means + np.zeros_like(indices)

    def observed_means(self, rows: Rows) -> np.ndarray:
        return self.mean_at(cell_means(self.record, rows), trials_of(rows))

    def log_densities(self, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
        return _by_draw(rows, self.form.log_density(self._variables(rows)), frequencies)

    def drawn(self, rows: Rows, chosen: Chosen, rng: np.random.Generator) -> Rows:
        assert self.draw is not None
        trials = [trials_of(rows)] if self.form.has_trials else []
        outcome = self.draw(rng, cell_means(self.record, rows)[chosen], *trials, *self._own)
        if np.shape(outcome) != (len(rows),):
            raise SpecificationError("A family's draw must return one outcome for each index.")
        return _having(rows, np.asarray(outcome, float))


@dataclass(frozen=True)
class NormalsLaw:
    """The outcome is the cell's mean plus its scale times u, and may be censored."""

    record: Record
    mixture: Mixture

    def observed_means(self, rows: Rows) -> np.ndarray:
        latent = cell_means(self.record, rows)
        if not rows.limits:
            return latent
        require_ordered(rows.limits)
        scales, excess = cell_scales(self.record, rows), likelihood_module().normal_excess
        means = latent.copy()
        for side, limit in zip((BELOW, ABOVE), rows.limits, strict=True):
            has_limit = np.isfinite(limit)
            for weight, mean, scale in zip(*self.mixture[:3], strict=True):
                t = (np.where(has_limit, limit, 0.0) - latent - mean * scales) / (scale * scales)
                beyond = side * weight * scale * scales * excess(-side * t)
                means += np.where(has_limit, beyond, 0.0)
        return means

    def log_densities(self, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
        means, scales = cell_means(self.record, rows), cell_scales(self.record, rows)
        logs = log_density_of_normals(self.mixture, rows.columns[0], means, scales, rows.sides)
        return _by_draw(rows, logs, frequencies)

    def _normals_drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(len(self.mixture.weights), count, p=self.mixture.weights)

    def _errors_drawn(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        normal = self._normals_drawn(len(rows), rng)
        return rng.normal(self.mixture.means[normal], self.mixture.scales[normal])

    def drawn(self, rows: Rows, chosen: Chosen, rng: np.random.Generator) -> Rows:
        u = self._errors_drawn(rows, rng)
        means = cell_means(self.record, rows)
        scales = np.broadcast_to(cell_scales(self.record, rows), means.shape)
        y = np.nan_to_num(means[chosen] + scales[chosen] * u)  # a singleton has no effect
        if not rows.limits:
            return _having(rows, y)
        y = y.clip(rows.limits[0], rows.limits[1])
        return replace(_having(rows, y), sides=sides_of("y", y, rows.limits))


@dataclass(frozen=True)
class UnitLaw(NormalsLaw):
    """A unit keeps one normal in all its rows, which may be dependent and may lose their mean."""

    @property
    def _cov(self) -> UnitCovariance:
        return self.record.unit_covariance or UnitCovariance(absorbed=self.record.layout.within)

    def _histories(
        self, rows: Rows, first: np.ndarray
    ) -> tuple[Histories, UnitCovariance, np.ndarray]:
        """With the (k, rows) `first` columns, which start with the constant, and then those with
        random effects; the covariance on them; and the rows' positions, in their new order.
        """
        assert rows.units is not None
        cov, times, periods = self._cov, np.zeros(1), np.zeros(len(rows), int)
        if cov.kind != INDEPENDENT:
            times, periods = placed_in(self.record.calendar, rows, any_time=cov.kind == AR1)
        if cov.root.size:
            effects = cov.loadings.T @ [np.ones(len(rows)), *rows.columns] * first[0]
            cov = cov._replace(loadings=np.eye(len(first) + len(effects))[:, len(first) :])
            first = np.vstack([first, effects])
        codes = np.unique(rows.units, return_inverse=True)[1]
        order = np.arange(len(rows))[order_of(codes, periods)]
        return Histories.of(first, codes, periods, times), cov, order

    def _errors_drawn(self, rows: Rows, rng: np.random.Generator) -> np.ndarray:
        histories, cov, order = self._histories(rows, np.ones((1, len(rows))))
        scales = self.mixture.scales[self._normals_drawn(len(histories), rng)]
        errors = np.empty(len(rows))
        errors[order] = drawn_errors(histories, cov, rng) * scales[histories.units]
        return errors

    def _products(self, rows: Rows, frequencies: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """For the units in the order of their codes: r'Pr, (cells, units); the log determinants;
        and the expected random effects, (effects, cells, units).
        """
        record, n_cells = self.record, self.record.distribution.grid.n_cells
        others = effects_of(record, rows, first=int(record.layout.within))
        residuals = rows.columns[0] - others - index_values(record, MEAN, rows)
        columns = np.vstack([np.ones(len(rows)), np.nan_to_num(residuals)])
        if frequencies is not None:
            columns *= np.sqrt(frequencies)
        histories, cov, order = self._histories(rows, columns)
        of_cells = np.eye(histories.columns.shape[1])[:, 1 : 1 + n_cells]
        with np.errstate(invalid="ignore", divide="ignore"):  # a unit may have no weight
            products, log_dets = map(np.nan_to_num, weighted_products(histories, cov, of_cells))
        unknown = histories.totals(0 * residuals[0, order])  # NaN for a level that the fit lacked
        squares = np.einsum("cci->ci", products[1 : 1 + n_cells]) + unknown
        return squares, log_dets, np.tensordot(cov.root @ cov.root.T, products[1 + n_cells :], 1)

    def random_effects(self, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
        """(effects, cells, units): their means, given a unit's rows and its cell."""
        return self._products(rows, frequencies)[2]

    def log_densities(self, rows: Rows, frequencies: np.ndarray | None) -> np.ndarray:
        """An absorbed unit's rows have one degree of freedom fewer."""
        assert rows.units is not None
        logs = np.zeros((self.record.distribution.grid.n_cells, len(rows.unit_labels)))
        if not len(rows):
            return logs
        present, codes = np.unique(rows.units, return_inverse=True)
        counts = np.ones(len(rows)) if frequencies is None else frequencies
        sizes, (squares, log_dets, _) = (
            np.bincount(codes, counts),
            self._products(rows, frequencies),
        )
        degrees = (sizes - self.record.layout.within).clip(0)
        of_rows = np.log(cell_scales(self.record, rows)) * counts
        log_scales = np.array([np.bincount(codes, own) for own in of_rows]) / sizes.clip(1)
        typical, density = (
            np.sqrt(squares.clip(0) / degrees.clip(1)),
            likelihood_module().log_density,
        )
        by_class = [
            log_weight + degrees * density(typical, 0.0, 0.0, log_scales, 0.0, 0.0, log_scale)
            for log_weight, _, log_scale in _normals(self.mixture)
        ]
        with np.errstate(invalid="ignore"):
            logs[:, present] = np.logaddexp.reduce(by_class) - log_dets / 2
        return logs


def _normals(mixture: Mixture) -> Iterator[tuple[float, float, float]]:
    """Each one's log weight, mean and log scale."""
    for weight, mean, scale in zip(mixture.weights, mixture.means, mixture.scales, strict=True):
        yield np.log(max(weight, TINY)), mean, np.log(scale)


def log_density_of_normals(
    mixture: Mixture, y: np.ndarray, means: np.ndarray | float, scales: np.ndarray | float,
    sides: np.ndarray | None = None,
) -> np.ndarray:  # fmt: skip
    """Of y, where (y - means) / scales has the mixture's density; or on a censored side, the log
    of its tail. The arguments broadcast.
    """
    formulas, cell = likelihood_module(), (0.0, means, np.log(scales))
    total = np.full(np.broadcast(y, means, scales).shape, -np.inf)
    for normal in _normals(mixture):
        with np.errstate(invalid="ignore"):
            component = formulas.log_density(y, *cell, *normal)
            if sides is not None:
                tail = formulas.log_tail(y, sides, *cell, *normal)
                component = np.where(sides == SEEN, component, tail)
            total = np.logaddexp(total, component)
    return total
