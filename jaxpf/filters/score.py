"""Choosing the estimator of the score, once a derivative is asked for. No value depends on it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.base.errors import ModelWarning, warn
from jaxpf.base.records import PyTree, is_float, reals_of
from jaxpf.filters.methods.bootstrap import Score
from jaxpf.filters.methods.look_ahead import Guide
from jaxpf.filters.options import METHODS, chosen
from jaxpf.filters.problem import Problem
from jaxpf.statespace.families.linear import LinearSystem
from jaxpf.statespace.families.systems import system_behind
from jaxpf.statespace.model import Model, require_field
from jaxpf.tracing.count_scores import draws_counts
from jaxpf.tracing.influence import NOISE, Influence, follow, join
from jaxpf.tracing.jaxprs import Program, has_custom_vjp, hoisted
from jaxpf.tracing.keys import Purpose, Seed, root_seed, seed_for
from jaxpf.tracing.loops import with_derivative_of
from jaxpf.tracing.noise import polynomial_degree

SCORES = ("auto", "pathwise", "fisher")
_PILOT_PARTICLES = 32
# Paths are followed unless their squared scores are so many times those of Fisher's identity.
_MARGIN = 4


def can_score(problem: Problem) -> bool:
    """Whether the filter moves its particles by the model's own transition, as a `Score` needs."""
    methods = chosen(problem.filter, METHODS).values()
    return isinstance(problem.model, Model) and all(isinstance(method, Guide) for method in methods)


def with_score(
    run: Callable[[Seed, Problem, PyTree], PyTree], score: str, root: Seed, problem: Problem, params: PyTree
) -> PyTree:
    """A run of one series, whose derivative is that of the chosen estimator."""

    def for_derivative(root: Seed, problem: Problem, params: PyTree) -> PyTree:
        return run(root, scored(root, problem, params, score), _unless_at_zero_variance(problem, params))

    apply, closed_over = hoisted(run, root, problem, params)
    # A model that closes over a traced value cannot wait for a derivative to be asked for.
    if jax.tree.leaves(closed_over):
        return for_derivative(root, problem, params)
    return with_derivative_of(functools.partial(apply, closed_over), for_derivative)(root, problem, params)


def scored(root: Seed, problem: Problem, params: PyTree, score: str) -> Problem:
    """The problem that gives this estimator."""
    if not isinstance(model := problem.model, Model):
        return problem
    key, ctx = jax.random.key(0), problem.bootstrap.timeline.start
    x = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: model.initial(key, params, ctx)))

    def two_draws(key: Array, params: PyTree) -> PyTree:
        return model.transition(key, model.initial(key, params, ctx), params, ctx)

    has_counts = draws_counts(two_draws, key, params)
    if not can_score(problem):
        if has_counts:
            warn(
                "With this filter, the gradient leaves out what the parameters do through the model's "
                "counts. Use the bootstrap filter, or a learnt look-ahead.",
                ModelWarning,
            )
        return problem
    if score == "fisher" and not has_counts:
        require_field(model, "log_transition", "score='fisher'", "It also works for the counts of pf.random.")
    sources = [NOISE, *(Influence(frozenset("p")) for _ in jax.tree.leaves(params))]
    uses_density: Any = model.log_transition is not None and score != "pathwise"
    reach = join(follow(Program(two_draws, key, params), sources))
    if uses_density and score == "auto" and not (reach.discrete or reach.thresholded):
        reals, rebuild = reals_of(x)
        is_linear = polynomial_degree(lambda v: model.transition(key, rebuild(v), params, ctx), reals) <= 1
        if is_linear or has_counts:
            uses_density = False
        elif has_forward_mode(problem, params):
            uses_density = _paths_are_noisier(root, problem, params)
    if uses_density is False:
        return problem.replace(score=Score()) if has_counts else problem
    return problem.replace(score=Score(uses_density))


def has_forward_mode(problem: Problem, params: PyTree) -> bool:
    """Whether `step_scores` can run. A ``jax.custom_vjp``, such as Diffrax's default adjoint, prevents it."""
    small = problem.plain.silenced().resized(_PILOT_PARTICLES)
    return not has_custom_vjp(lambda own: small.evaluate(root_seed(jax.random.key(0)), own)[0], params)


def step_scores(root: Seed, problem: Problem, params: PyTree, direction: Array) -> Array:
    """Each observation's score, along a direction among the parameters' real numbers."""
    reals, rebuild = reals_of(params)

    def terms(reals: Array) -> Array:
        return problem.run(root, rebuild(reals), lambda _, __, info: info.log_increment)[1]

    return jax.jvp(terms, (reals,), (direction,))[1]


def _paths_are_noisier(root: Seed, problem: Problem, params: PyTree) -> Array:
    """Whether a small filter's scores are far larger along the paths than by Fisher's identity."""
    pilot, params = lax.stop_gradient((problem.plain.silenced().resized(_PILOT_PARTICLES), params))
    reals = reals_of(params)[0]

    seed, direction = seed_for(root, Purpose.CHOOSE), jnp.where(reals == 0, 1, reals)

    def size(uses_density: Array) -> Array:
        return jnp.sum(step_scores(seed, pilot.replace(score=Score(uses_density)), params, direction) ** 2)

    along_paths, by_density = jax.vmap(size)(jnp.array([False, True]))
    return jnp.isfinite(by_density) & ~(along_paths <= _MARGIN * by_density)


def _unless_at_zero_variance(problem: Problem, params: PyTree) -> PyTree:
    """The parameters. One that moves a linear model's variance away from zero gets the derivative NaN.

    A draw is then the root of that parameter times noise, and no path has a derivative.
    """
    if not isinstance(problem.model, Model) or (system := system_behind(problem.model, LinearSystem)) is None:
        return params
    ctx = lax.stop_gradient(problem.bootstrap.timeline.start)
    reals, rebuild = reals_of(lax.stop_gradient(params))

    def zero_variances(reals: Array) -> Array:
        mean, first = system.initial_moments(rebuild(reals), ctx)
        later = system.transition_map(mean.shape, rebuild(reals), ctx).covariance
        variances = jnp.diagonal(jnp.stack([first, later]), 0, 1, 2)
        return jnp.sum(variances, where=variances == 0)

    def marked(leaf: Array, change: Array) -> Array:
        if not is_float(leaf):
            return leaf
        return _scaled_derivative(leaf, jnp.where(change == 0, 1, jnp.nan).astype(leaf.dtype))

    return jax.tree.map(marked, params, rebuild(jax.grad(zero_variances)(reals)))


@jax.custom_jvp
def _scaled_derivative(values: Array, factors: Array) -> Array:
    return values


_scaled_derivative.defjvps(lambda tangent, _, __, factors: factors * tangent, None)
