"""An outcome's family as plain data: all that a fit, a saved file and a prediction need of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .trees import Tree, Values, evaluate, tree_from

BUILT_IN = ("poisson", "negative_binomial", "logit", "probit", "student")
# The variables of a family's trees. Its own parameters are numbered.
OUTCOME, INDEX, TRIALS, VALUE = "y", "index", "trials", "value"


def own_variable(j: int) -> str:
    return f"own_{j}"


@dataclass(frozen=True)
class Parameter:
    """One of a family's own. Its working value is free of the bounds."""

    name: str
    from_working: Tree  # in VALUE, as is the next
    to_working: Tree
    is_bounded: bool


@dataclass(frozen=True)
class FamilyForm:
    """The log density is `of_model` + `of_data`. The second has no index and no parameter."""

    name: str
    of_model: Tree
    of_data: Tree
    mean: Tree | None
    # The mean's derivative in the index; then that one's in the index, and in each parameter.
    slopes: tuple[Tree, ...]
    parameters: tuple[Parameter, ...]
    lowest: float  # of the outcome
    highest: float
    is_whole: bool
    has_trials: bool  # then they are also the outcome's highest value

    def variables(
        self, outcome: Values, index: Values, trials: Values, own: Sequence[Values]
    ) -> dict[str, Values]:
        """For `evaluate`. `own` are its parameters, in the user's units."""
        numbered = {own_variable(j): value for j, value in enumerate(own)}
        return {OUTCOME: outcome, INDEX: index, TRIALS: trials, **numbered}

    def log_density(self, variables: Mapping[str, Values]) -> np.ndarray:
        return evaluate(("Add", self.of_model, self.of_data), variables)

    def from_working(self, working: Sequence[Values] | np.ndarray) -> list[np.ndarray]:
        """Its parameters in the user's units. The working values may be complex."""
        pairs = zip(self.parameters, working, strict=True)
        return [evaluate(own.from_working, {VALUE: value}) for own, value in pairs]

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "FamilyForm":
        """From `dataclasses.asdict` of one, as JSON holds that."""
        parameters = tuple(
            Parameter(
                own["name"],
                tree_from(own["from_working"], [VALUE]),
                tree_from(own["to_working"], [VALUE]),
                own["is_bounded"],
            )
            for own in saved["parameters"]
        )
        variables = [OUTCOME, INDEX, TRIALS, *map(own_variable, range(len(parameters)))]
        return cls(
            saved["name"],
            tree_from(saved["of_model"], variables),
            tree_from(saved["of_data"], variables),
            None if saved["mean"] is None else tree_from(saved["mean"], variables),
            tuple(tree_from(slope, variables) for slope in saved["slopes"]),
            parameters,
            float(saved["lowest"]),
            float(saved["highest"]),
            saved["is_whole"],
            saved["has_trials"],
        )
