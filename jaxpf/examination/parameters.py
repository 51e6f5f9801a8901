"""Finding the parameters that have no effect on the likelihood, and the best estimator of the score."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.compiling import model_jit, unoptimised_jit
from jaxpf.base.names import named, updated
from jaxpf.base.records import PyTree, is_float, reals_of
from jaxpf.checks.findings import Finding
from jaxpf.filters.methods.bootstrap import Score
from jaxpf.filters.problem import Problem
from jaxpf.filters.score import has_forward_mode, step_scores
from jaxpf.inference.dependence import follow_parameters
from jaxpf.statespace.model import Model, constrained_names
from jaxpf.statespace.transform import make_transform
from jaxpf.tracing.keys import child_seed, root_seed

_PARTICLES = 32
_CHANGE = 0.3
_RUNS, _GRADIENT_PARTICLES, _MAX_NAMES = 8, 256, 8


def idle_parameters(problem: Problem, given: PyTree, params: PyTree) -> tuple[tuple[str, ...], list[Finding]]:
    """The caller's parameters that have no effect, and the findings on them."""
    names = innermost(given)
    if not names:
        return (), []
    reaching = follow_parameters(problem, params, names).observed
    unused = [name for name in names if name not in reaching]
    small = problem.resized(_PARTICLES)
    usual = np.asarray(_terms(small, params))

    def has_effect(name: str) -> bool:
        value = named(params)[name]
        tries = (updated(params, {name: _changed(value, sign)}) for sign in (-1, 1))
        return any(not np.array_equal(_terms(small, each), usual, equal_nan=True) for each in tries)

    is_telling = np.isfinite(usual).mean() > 0.5
    dormant = [name for name in names if name in reaching and is_telling and not has_effect(name)]
    findings = []
    if unused:
        message = f"The likelihood does not depend on {_listed(unused)}, so the data can say nothing of that."
        findings.append(Finding("parameters", "problem", message))
    if dormant:
        message = f"At these values, a change of {_CHANGE:.0%} in {_listed(dormant)} has no effect."
        findings.append(Finding("parameters", "note", message))
    all_well = Finding("parameters", "ok", "Each has an effect on the likelihood.")
    return (*unused, *dormant), findings or [all_well]


def nearby(model: Model, params: PyTree) -> PyTree:
    """Other parameters that are valid if these are: within their constraints, or else nearer zero."""
    changed = jax.tree.map(_shrunk, params)
    for key, constraint in model.constraints.items():
        names = constrained_names(key)
        try:
            transform = make_transform({key: constraint}, params, names)
        except ValueError:
            # On its boundary, or an integer.
            values = {name: named(params)[name] for name in names}
        else:
            values = transform.free_values(transform.unconstrain(params) - _CHANGE, params)
        changed = updated(changed, values)
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), changed, params)


def _shrunk(value: Array) -> Array:
    if not is_float(value):
        return value
    # A whole number may have to stay one.
    is_count = (value == jnp.round(value)) & (jnp.abs(value) > 1)
    return jnp.where(is_count, jnp.round(value * (1 - _CHANGE)), value * (1 - _CHANGE))


def innermost(params: PyTree) -> list[str]:
    """The names of the parameters that hold no others."""
    found = named(params)
    names = [name for name in found.all_names() if jax.tree.leaves(found[name])]
    return [name for name in names if not any(other != name and found.holds(name, other) for other in names)]


def _changed(value: PyTree, sign: int) -> PyTree:
    def change(leaf: Array) -> Array:
        if leaf.dtype == bool:
            return ~leaf
        least = _CHANGE if is_float(leaf) else 1
        step = jnp.where(leaf == 0, least, _CHANGE * leaf if least < 1 else jnp.ceil(_CHANGE * leaf))
        # Unequal changes, since shares that are divided by their sum would not feel equal ones.
        shares = 1 / (1 + np.arange(leaf.size).reshape(leaf.shape) % 2)
        return (leaf + sign * step * shares).astype(leaf.dtype)

    return jax.tree.map(change, value)


def _listed(names: list[str]) -> str:
    return " or ".join(map(repr, names))


@unoptimised_jit()
def _terms(problem: Problem, params: PyTree) -> Array:
    """Each observation's log-likelihood, with the same draws whatever the parameters."""
    root = root_seed(jax.random.key(0))
    return problem.run(root, params, lambda before, after, info: info.log_increment)[1]


def gradient_findings(problem: Problem, names: list[str], params: PyTree) -> list[Finding]:
    """The finding on the gradient for some of the parameters, from a few runs of each estimator."""
    names = [name for name in names if all(map(is_float, jax.tree.leaves(named(params)[name])))][:_MAX_NAMES]
    if not names:
        return []
    if not has_forward_mode(problem, params):
        message = "Its noise was not measured, since a `custom_vjp` in the model has no forward mode."
        return [Finding("gradient", "note", message)]
    reach, count = follow_parameters(problem, params, names), problem.settings.num_particles
    estimators = {"pathwise": False} | ({"fisher": True} if problem.bootstrap.model.log_transition else {})
    zeros = jax.tree.map(np.zeros_like, params)
    ones = ({name: jax.tree.map(np.ones_like, named(params)[name])} for name in names)
    directions = [reals_of(updated(zeros, own))[0] for own in ones]
    small, noise = problem.resized(min(count, _GRADIENT_PARTICLES)), {}
    for estimator, flag in estimators.items():
        own = small.replace(score=Score(jnp.array(flag) if len(estimators) > 1 else None))
        runs = [[_scores(own, params, direction, run) for run in range(_RUNS)] for direction in directions]
        found = _noise(np.array(runs, float)) * (small.settings.num_particles / count) ** 0.5
        is_partial = [name in reach.discrete and not flag for name in names]
        noise[estimator] = np.where(is_partial, np.inf, found)
    best = min(noise, key=lambda estimator: noise[estimator].max())
    if failing := [name for name, own in zip(names, noise[best], strict=True) if own == np.inf]:
        message = (
            f"No gradient serves for {', '.join(map(repr, failing))}: it is partial, NaN or mostly noise. "
            "The default pf.mle needs none."
        )
        return [
            Finding("gradient", "note", message + " `log_transition` might give one." * (len(noise) == 1))
        ]
    figures = " and ".join(f"{own.max():.2g} with score={name!r}" for name, own in noise.items())
    return [
        Finding(
            "gradient", "ok", f"One run's gradient has an error, in standard errors, of at most {figures}."
        )
    ]


def _noise(scores: np.ndarray) -> np.ndarray:
    """The gradient's noise over the root of the information, from axes (name, run, observation)."""
    with np.errstate(all="ignore"):
        # Products of different runs have no noise in common.
        products = scores.sum(axis=1) ** 2 - np.sum(scores**2, axis=1)
        information = products.sum(axis=1) / (_RUNS * (_RUNS - 1))
        variance = scores.sum(axis=2).var(axis=1, ddof=1)
        # So few runs cannot see an information that is much smaller than the variance.
        is_seen = information > variance / (3 * _RUNS)
        return np.where(variance == 0, 0, np.where(is_seen, np.sqrt(variance / information), np.inf))


@model_jit()
def _scores(problem: Problem, params: PyTree, direction: Array, run: int) -> Array:
    return step_scores(child_seed(root_seed(jax.random.key(0)), run), problem, params, direction)
