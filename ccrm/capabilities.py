"""What combines with what. The refusals, a table in the manual and a test all come from here.

A fit has *features*: its options, and a few facts about them, such as that the unit is absorbed.
"""

from collections.abc import Collection
from typing import NamedTuple

from ccrm.errors import SpecificationError
from ccrm.options import AR1, FREE, PROFILE, Options

GMM, OPTIMAL, LIKELIHOOD = "gmm", "optimal", "likelihood"
FAMILY = "family"  # the likelihood with a family, which counts as an estimator of its own
ESTIMATORS = (GMM, OPTIMAL, LIKELIHOOD, FAMILY)

# The features that are no option's name.
ABSORBED_UNIT = "an absorbed unit"
OTHER_UNIT = "a unit that is not absorbed"
SERIAL = 'dependence="ar1" or "free"'
FREE_COVARIANCE = 'dependence="free"'
NORMAL_INTERCEPT = "an intercept in within_type"
FREQUENCIES = "frequency weights"
PROFILES = 'intervals="profile"'
RANDOM_INTERCEPT = "a random intercept"
SEVERAL_TYPES = "two or more types"
SEVERAL_SLOPES = "two or more slopes with K values"
MOMENTS = "a model with moment conditions"
TAKES_TRIALS = "a family that has trials"
DRAWS = "a law to draw from"
STREAMED = "streamed data"
RATIO_TEST = "select_k's replications"

_BY_LIKELIHOOD = (LIKELIHOOD, FAMILY)
_WITH_AN_ERROR = (GMM, OPTIMAL, LIKELIHOOD)  # u, that is added to the index


class Served(NamedTuple):
    estimators: tuple[str, ...]
    remedy: str = ""  # beyond choosing one of them


SERVED = {
    "censored": Served((LIKELIHOOD,)),
    "shares": Served(_BY_LIKELIHOOD),
    "scale": Served((LIKELIHOOD,)),
    "scale_by_type": Served((LIKELIHOOD,)),
    OTHER_UNIT: Served(
        _BY_LIKELIHOOD,
        "To allow only for dependence within units, use cluster; or absorb them too.",
    ),
    "period": Served(_WITH_AN_ERROR),
    SERIAL: Served((LIKELIHOOD,), "GMM gives each pair of periods its own moments of u."),
    "within_type": Served((LIKELIHOOD,)),
    "normals": Served((LIKELIHOOD,)),
    "start": Served(_BY_LIKELIHOOD),
    "starts": Served(_BY_LIKELIHOOD),
    "offset": Served((FAMILY,), "Without a family, subtract it from the outcome."),
    "trials": Served((FAMILY,)),
    "absorb": Served(
        _WITH_AN_ERROR, "For up to 5,000 large groups, write C(group) in the formula."
    ),
    "instruments": Served((OPTIMAL, *_BY_LIKELIHOOD)),
    "S": Served((GMM, LIKELIHOOD), "The optimal method makes its own instruments."),
    "order": Served(_WITH_AN_ERROR),
    PROFILES: Served((OPTIMAL, *_BY_LIKELIHOOD), "The paper's GMM has only its Wald intervals."),
    RATIO_TEST: Served(_BY_LIKELIHOOD, "The bootstrap test draws from a fitted density."),
}


class Rule(NamedTuple):
    feature: str
    other: str
    message: str


_IN_PLACE_OF_K = "Give types=2 or more in place of K, or leave it out."
_NO_MOMENTS = "This model uses no moment conditions."
_PLAIN_SAMPLE = "The bootstrap test draws a plain random sample, so it takes no weights or cluster."
NEEDS = (
    Rule("shares", SEVERAL_TYPES, f"shares needs two or more types. {_IN_PLACE_OF_K}"),
    Rule(
        "scale_by_type", SEVERAL_TYPES, f"scale_by_type needs two or more types. {_IN_PLACE_OF_K}"
    ),
    Rule(
        "independent",
        SEVERAL_SLOPES,
        "independent needs two or more slopes that each take K values; types move their slopes "
        "together. Give K in place of types, or leave independent out.",
    ),
    Rule("period", "unit", "period orders the rows of a unit. Give unit too."),
    Rule(SERIAL, "unit", "dependence is that of a unit's errors. Give unit too."),
    Rule("within_type", "unit", "within_type gives each unit its own coefficients. Give unit too."),
    Rule("S", MOMENTS, f"{_NO_MOMENTS} Leave S out."),
    Rule("order", MOMENTS, f"{_NO_MOMENTS} Leave order out."),
    Rule(RATIO_TEST, DRAWS, "The bootstrap test draws outcomes. Give the family its draw."),
    Rule(
        "trials",
        TAKES_TRIALS,
        'This family has no trials. Use family="logit" or "probit"; or for a count per unit of '
        "exposure, give the log of that as offset.",
    ),
)
CONFLICTS = (
    Rule(
        ABSORBED_UNIT,
        RANDOM_INTERCEPT,
        "Each unit's own effect takes the place of its intercept, so no random intercept can be "
        'estimated. Take "Intercept" out of random, or leave absorb out.',
    ),
    Rule(
        ABSORBED_UNIT,
        "censored",
        "censored cannot be combined with absorbing the unit: a censored outcome cannot be "
        "demeaned. Keep unit with a random intercept, or absorb larger groups.",
    ),
    Rule(
        "absorb",
        STREAMED,
        "absorb cannot be streamed. Load the columns into memory, as with ccrm.read; or for up to "
        "5,000 groups write C(group) in the formula.",
    ),
    Rule(
        ABSORBED_UNIT,
        NORMAL_INTERCEPT,
        'Each unit has an absorbed effect already. Take "Intercept" out of within_type.',
    ),
    Rule(
        "within_type",
        FREE_COVARIANCE,
        'A free covariance leaves little for within_type to explain. Use dependence="ar1".',
    ),
    Rule(
        "instruments",
        "unit",
        "instruments need rows that each draw their own type. Give the unit as cluster instead.",
    ),
    Rule(
        "instruments",
        STREAMED,
        "instruments cannot be streamed. Load the columns into memory, as with ccrm.read.",
    ),
    Rule(
        RATIO_TEST, "instruments", "The bootstrap test has no first stage. Leave replications out."
    ),
    Rule("period", FREQUENCIES, "A unit has one row in a period, so rows have no frequencies."),
    Rule(SERIAL, FREQUENCIES, "A unit has one row in a period, so rows have no frequencies."),
    *(
        Rule(feature, other, f"{feature} takes a unit's rows together, {why}. Leave it out.")
        for feature in ("period", SERIAL, "within_type")
        for other, why in [("censored", "and none may be censored"), (STREAMED, "in memory")]
    ),
    Rule(RATIO_TEST, "weights", f"{_PLAIN_SAMPLE} Leave those out, or replications."),
    Rule(RATIO_TEST, "cluster", f"{_PLAIN_SAMPLE} Leave those out, or replications."),
)


def features_of(options: Options) -> set[str]:
    spec = options.spec
    facts = {
        ABSORBED_UNIT: options.is_within,
        OTHER_UNIT: options.unit is not None and not options.is_within,
        SERIAL: options.dependence in (AR1, FREE),
        FREE_COVARIANCE: options.dependence == FREE,
        NORMAL_INTERCEPT: "Intercept" in options.varying_within_type,
        FREQUENCIES: options.weights is not None and options.weight_type == "frequency",
        PROFILES: options.intervals == PROFILE,
        RANDOM_INTERCEPT: options.random_intercept,
        SEVERAL_TYPES: spec.types > 1,
        SEVERAL_SLOPES: not spec.types and sum(K > 1 for K in spec.K) > 1,
        MOMENTS: options.has_moments,
        DRAWS: getattr(options.family, "draw", "built in") is not None,
        TAKES_TRIALS: options.form is not None and options.form.has_trials,
    }
    return {*options.given(_OPTIONS), *(fact for fact, holds in facts.items() if holds)}


_NAMED = {*SERVED, *(feature for rule in NEEDS + CONFLICTS for feature in rule[:2])}
_OPTIONS = sorted(_NAMED & Options.__dataclass_fields__.keys())


def refusal(options: Options, more: Collection[str] = ()) -> str | None:
    """Why a fit with these options and any `more` features cannot be made; None if it can."""
    features = features_of(options).union(more)
    if options.family is not None and options.method != LIKELIHOOD:
        return _not_served("family", Served((LIKELIHOOD,)), options.method)
    estimator = options.method if options.family is None else FAMILY
    for feature, served in SERVED.items():
        if feature in features and estimator not in served.estimators:
            return _not_served(feature, served, estimator)
    for rule in CONFLICTS:
        if rule.feature in features and rule.other in features:
            return rule.message
    for rule in NEEDS:
        if rule.feature in features and rule.other not in features:
            return rule.message
    return None


def require_served(options: Options, *more: str) -> None:
    if (reason := refusal(options, more)) is not None:
        raise SpecificationError(reason)


def _not_served(feature: str, served: Served, estimator: str) -> str:
    name = "unit" if feature == OTHER_UNIT else feature
    methods = [f'method="{own}"' for own in served.estimators if own != FAMILY]
    if estimator == FAMILY:
        reason = f"{name} cannot be combined with family. Leave one of them out."
    elif not methods:
        reason = f'{name} needs a family. Give one, such as family="poisson", or leave {name} out.'
    else:
        use = " or ".join(methods)
        reason = f'method="{estimator}" cannot serve {name}. Leave {name} out, or use {use}.'
        if served.estimators[0] == LIKELIHOOD:
            reason = f"{name} is an option of the likelihood. Use {use}, or leave it out."
    return f"{reason} {served.remedy}".strip()


def as_markdown() -> str:
    """The table of docs/interface.md."""

    def shown(feature: str) -> str:
        return f"`{feature}`" if feature in (*_OPTIONS, PROFILES, FREE_COVARIANCE) else feature

    lines = [
        '| | `"gmm"` | `"optimal"` | `"likelihood"` | a `family` | Needs | Not with |',
        "| --- | --- | --- | --- | --- | --- | --- |",
    ]
    for feature in dict.fromkeys([*SERVED, *(rule.feature for rule in NEEDS + CONFLICTS)]):
        served = SERVED.get("absorb" if feature == ABSORBED_UNIT else feature, Served(ESTIMATORS))
        cells = ["yes" if own in served.estimators else "" for own in ESTIMATORS]
        for rules in (NEEDS, CONFLICTS):
            cells.append("; ".join(shown(r.other) for r in rules if r.feature == feature))
        lines.append(f"| {' | '.join([shown(feature), *cells])} |")
    return "\n".join(lines)
