"""A fit's confidence sets: from a profile where it has one, and else from the standard error."""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from ccrm.errors import CCRMWarning
from ccrm.estimators.hypotheses import upper_tail
from ccrm.profiles import NO_PROFILES, SMALLEST_ALPHA, USUAL_ALPHA, Pieces, Profile, critical_value
from ccrm.records import Record

# A standard error holds if its interval, this much wider, covers the profile's. One that is too
# small by this factor makes a 5% test reject 9% of the time.
_TOLERATED = 1.15


class Quantity(NamedTuple):
    """One estimate, with all that is known of its uncertainty."""

    estimate: float
    error: float  # zero if it was imposed, and NaN if it has none
    profile: Profile | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)  # to which a Wald interval is cut

    def confidence_set(self, alpha: float = USUAL_ALPHA) -> Pieces:
        """Empty if it has neither a profile nor a standard error."""
        if self.profile is not None:
            return self.profile.confidence_set(alpha)
        margin = math.sqrt(critical_value(alpha)) * self.error
        if math.isnan(margin + self.estimate):
            return []
        lowest, highest = self.limits
        lower, upper = self.estimate - margin, self.estimate + margin
        return [(min(max(lower, lowest), highest), min(max(upper, lowest), highest))]

    def ends(self, alpha: float = USUAL_ALPHA) -> tuple[float, float]:
        """The outer ends of that set; NaN if there is none."""
        pieces = self.confidence_set(alpha)
        return (pieces[0][0], pieces[-1][1]) if pieces else (math.nan, math.nan)

    @property
    def z(self) -> float:
        return self.estimate / self.error if self.error > 0 else math.nan

    @property
    def pvalue(self) -> float:
        """For the null that it is zero. From a profile, one below SMALLEST_ALPHA is a bound."""
        root = abs(self.z) if self.profile is None else self.profile.root_at(0.0)
        return 2 * upper_tail(root)

    @property
    def error_misleads(self) -> bool:
        """Whether its profile leaves open what its standard error would rule out."""
        if self.profile is None:
            return False
        lower, upper = self.ends()
        margin = _TOLERATED * math.sqrt(critical_value(USUAL_ALPHA)) * self.error
        return not self.estimate - margin <= lower <= upper <= self.estimate + margin


class Intervals(NamedTuple):
    """What a fit knows beyond its standard errors, by label."""

    profiles: Mapping[str, Profile] = NO_PROFILES
    probabilities: frozenset[str] = frozenset()  # those whose Wald intervals are cut to [0, 1]

    @classmethod
    def of(cls, record: Record) -> "Intervals":
        grid = record.distribution.grid
        if not record.clips_probabilities:
            return cls(record.profiles)
        labels = (label for axes in grid.reported for label in grid.table_labels(axes))
        return cls(record.profiles, frozenset(labels))

    def quantity(self, label: str, estimate: float, error: float) -> Quantity:
        found = Quantity(float(estimate), float(error), self.profiles.get(label))
        return found._replace(limits=(0.0, 1.0)) if label in self.probabilities else found

    def label_for(self, expression: str) -> str:
        """The label that an expression spells, whatever its spaces; else the expression."""
        spelling = expression.replace(" ", "")
        known = (*self.profiles, *self.probabilities)
        return next((label for label in known if label.replace(" ", "") == spelling), expression)

    def warn_if_untraced(self, alpha: float) -> None:
        if self.profiles and alpha < SMALLEST_ALPHA:
            warnings.warn(
                f"Profiles are traced only to alpha = {SMALLEST_ALPHA}. Below that their intervals "
                "hold, but may be far too wide. Use a larger alpha.",
                CCRMWarning,
                stacklevel=4,
            )
