"""What a check is given, what it returns, and how that reaches the user."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from jax import Array

from jaxpf.base import errors
from jaxpf.base.records import PyTree, row
from jaxpf.statespace.dynamics import LastStep
from jaxpf.statespace.model import Model, silenced
from jaxpf.statespace.observations import density_or_zero, fill_values
from jaxpf.statespace.timeline import Timeline


class Case(NamedTuple):
    """A model with its parameters, and the times and the observations of one series."""

    model: Model
    params: PyTree
    timeline: Timeline
    values: PyTree = None
    """None for a simulation that has not yet run."""

    def silenced(self) -> "Case":
        """The same case, with a model that does not print."""
        return self._replace(model=silenced(self.model))

    def last_step(self, index: Array) -> LastStep:
        """The transition that leads to an observation."""
        return LastStep(self.model, self.params, self.timeline, index)

    def density_at(self, index: Array, particles: PyTree) -> Callable[[PyTree], Array]:
        """The log density of an observation, as a function of one state like these."""
        y, ctx = row((self.values, self.timeline.observations), index)
        return density_or_zero(self.model, y, fill_values(self.values), particles, self.params, ctx)


class Finding(NamedTuple):
    """One answer of a check. A "problem" makes results wrong, and a "note" is worth knowing."""

    topic: str
    level: Literal["ok", "note", "problem"]
    message: str


# The problems that stop an algorithm.
_ERRORS: dict[str, type[Exception]] = {"running": errors.ModelError, "times": ValueError}
_WARNINGS: dict[str, type[Warning]] = {
    "parameters": UserWarning,
    "times": errors.DataWarning,
    "data": errors.DataWarning,
    "likelihood": errors.ZeroLikelihoodWarning,
    "precision": errors.PrecisionWarning,
    "transition": errors.ModelWarning,
    "proposal": errors.ModelWarning,
    "approximation": errors.ApproximationWarning,
    "depletion": errors.DepletionWarning,
}


def report(findings: Iterable[Finding]) -> None:
    """Raise the error, or give the warning, that goes with each finding's topic."""
    for topic, level, message in findings:
        if level == "problem" and topic in _ERRORS:
            raise _ERRORS[topic](message)
        if level != "ok":
            errors.warn(message, _WARNINGS[topic])
