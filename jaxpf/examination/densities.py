"""Whether each of a model's densities describes its sampler.

Each is tested between two states, between two values of the parameters, and against a normal law whose
density is known. Only the last can see a factor that is always missing.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import has_same_shapes, layout
from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.records import PyTree, describe, is_key, row, rows, structure
from jaxpf.engine.witnesses import Witnesses
from jaxpf.examination.report import Finding
from jaxpf.filters.problem import Problem
from jaxpf.statespace import gaussian
from jaxpf.statespace.checking import transitions
from jaxpf.statespace.checking.agreement import Evidence, Failings, Law, as_vectors, compare, judge
from jaxpf.statespace.dynamics import LastStep

_DRAWS = 1024
_LEARNED = 256
_MOST_ENTRIES = 16
_LEAST_EIGENVALUE = 1e-3
_SAMPLERS = {"observation": "sample_observation", "transition": "transition", "initial": "initial"}


def examine(problem: Problem, params: PyTree, nearby: PyTree, found: Witnesses) -> Iterator[Finding]:
    """The findings on the densities that the model has."""
    plain = problem.bootstrap
    model = plain.model
    if sample := model.sample_observation:
        drawn = jax.eval_shape(
            sample, jax.random.key(0), rows(found.states, (0, 0)), params, plain.timeline.start
        )
        if has_same_shapes(drawn, y := rows(problem.values, 0)):
            yield _finding("observation", *_verdicts(problem, params, nearby, found, "observation"))
        else:
            shapes = f"{describe(layout(drawn))}, but an observation is {describe(layout(y))}"
            yield Finding("observation", "problem", f"`sample_observation` returns {shapes}.")
    else:
        message = "Without `sample_observation`, `log_observation` cannot be checked, nor the fit."
        yield Finding("observation", "note", message)
    if model.log_transition:
        between_states = transitions.across_states(model, params, plain.timeline, found, _DRAWS)
        yield _finding("transition", *_verdicts(problem, params, nearby, found, "transition"), between_states)
    if model.log_initial:
        yield _finding("initial", *_verdicts(problem, params, nearby, found, "initial"))


def _finding(
    part: str, between_values: Failings, against_normal: Failings, has_density: Array, *others: Failings
) -> Finding:
    density, sampler = f"`log_{part}`", f"`{_SAMPLERS[part]}`"
    verdicts = between_values, *others
    if against_normal.impossible or any(verdict.impossible for verdict in others):
        if part != "observation" and not has_density:
            level: Any = "note" if part == "transition" else "ok"
            return Finding(
                part, level, f"Some entries have no noise of their own, so {density} has no value."
            )
        return Finding(part, "problem", f"{density} is -inf, +inf or NaN for some of what {sampler} draws.")
    if any(verdict.wrong for verdict in verdicts):
        return Finding(
            part,
            "problem",
            f"{density} is not the density of what {sampler} draws. Compare their means and scales (a "
            "variance in place of a standard deviation?), and keep every term that depends on the state or "
            "the parameters.",
        )
    if others and (complaint := transitions.in_words(others[0])):
        return Finding(part, "problem", complaint)
    if against_normal.fails:
        return Finding(
            part,
            "problem",
            f"{density} differs from the density of what {sampler} draws. If it only leaves out a constant "
            "or a Jacobian, estimates are unharmed, but the log-likelihood cannot be compared with other "
            "models'.",
        )
    return Finding(part, "ok", f"{density} agrees with {sampler}.")


@unoptimised_jit("part")
def _verdicts(
    problem: Problem, params: PyTree, nearby: PyTree, found: Witnesses, part: str
) -> tuple[Failings, Failings, Array]:
    """Between values, against a normal law, and whether the draws can have a density at all."""
    timeline = problem.bootstrap.timeline

    def trial(
        key: Array, step: Array, states: PyTree, is_of_states: Array
    ) -> tuple[Evidence, Evidence, Array]:
        first, second = jax.random.split(key)
        law = _law(problem, part, params, step, rows(states, 0))
        # Half the trials change the state. `across_states` does that for the transition.
        is_of_states &= part == "observation"
        changed = jax.tree.map(lambda same, other: jnp.where(is_of_states, same, other), params, nearby)
        other = _law(problem, part, changed, step, row(states, jnp.where(is_of_states, -1, 0)))
        is_taken = LastStep(problem.bootstrap.model, params, timeline, step).taken | (part != "transition")
        return compare(first, law, other, _DRAWS, lambda _: is_taken), *_against_normal(second, law, is_taken)

    keys, steps, states = transitions.next_steps(found, timeline)
    if part == "observation":
        steps, states = rows(tuple(found), np.arange(len(keys)) % len(found.steps))
    between, against, has_density = jax.vmap(trial)(keys, steps, states, jnp.arange(len(keys)) % 2 == 0)
    return judge(between), judge(against), has_density.any()


def _law(problem: Problem, part: str, params: PyTree, step: Array, x: PyTree) -> Law:
    model: Any = problem.model
    timeline = problem.bootstrap.timeline
    if part == "transition":
        return transitions.step_law(LastStep(model, params, timeline, step), x)
    if part == "initial":
        start = timeline.start
        return Law(
            lambda key: model.initial(key, params, start),
            lambda x: _total(model.log_initial(x, params, start)),
        )
    ctx = row(timeline.observations, step)

    def sample(key: Array) -> PyTree:
        drawn = model.sample_observation(key, x, params, ctx)
        # The density may count on the data's type, as when it indexes by them.
        return jax.tree.map(
            lambda y, like: jnp.asarray(y, jnp.result_type(y, like.dtype)), drawn, problem.values
        )

    return Law(sample, lambda y: _total(model.log_observation(y, x, params, ctx)))


def _total(terms: PyTree) -> Array:
    return sum((jnp.sum(leaf, dtype=float) for leaf in jax.tree.leaves(terms)), jnp.zeros(()))


def _against_normal(key: Array, law: Law, is_taken: Array) -> tuple[Evidence, Array]:
    """Compare a law with a normal one like it. Whole numbers are spread over the units around them."""
    first, second = jax.random.split(key)
    drawn = jax.vmap(law.sample)(jax.random.split(first, _LEARNED))
    vectors = as_vectors(drawn)
    size = vectors.shape[1]
    if size > _MOST_ENTRIES:
        return compare(second, law, law, 1), jnp.array(True)
    is_whole = (vectors == jnp.round(vectors)).all(axis=0)
    mean = vectors[0] + (vectors - vectors[:1]).mean(axis=0)
    centred = vectors - mean[None]
    covariance = gaussian.matmul(centred.T, centred) / _LEARNED + jnp.diag(is_whole / 12)
    sds = jnp.sqrt(jnp.diagonal(covariance))
    ordered = jnp.sort(vectors, axis=0)
    has_atoms = ((ordered[2:] == ordered[:-2]).any(axis=0) & ~is_whole).any()
    is_full = jnp.linalg.eigvalsh(jnp.nan_to_num(covariance / jnp.outer(sds, sds)))[0] > _LEAST_EIGENVALUE
    restore = _restorer(rows(drawn, 0))

    def spread_out(key: Array) -> Array:
        draw_key, jitter_key = jax.random.split(key)
        vector = as_vectors(rows(jax.tree.map(jnp.asarray, law.sample(draw_key)), None))[0]
        return vector + is_whole * 0.999 * (jax.random.uniform(jitter_key, (size,)) - 0.5)

    def snapped(vector: Array) -> Array:
        return jnp.where(is_whole, jnp.round(vector), vector)

    # Beyond the draws' range, a density may be anything: no filter would ask for it there.
    def counts(vector: Array) -> Array:
        return is_taken & ((snapped(vector) >= ordered[0]) & (snapped(vector) <= ordered[-1])).all()

    own = Law(spread_out, lambda vector: law.log_density(restore(snapped(vector))))
    normal = Law(
        lambda key: gaussian.draw(key, mean, covariance),
        lambda vector: gaussian.log_density(vector, mean, covariance),
    )
    evidence = compare(second, own, normal, _DRAWS, counts)
    is_fair = is_full & ~has_atoms
    # Impossible draws are those of the model's law alone.
    impossible = (~jnp.isfinite(jax.vmap(law.log_density)(drawn)) & jnp.isfinite(vectors).all(axis=1)).mean()
    evidence = Evidence(
        jnp.where(is_fair, evidence.sums, 0),
        jnp.where(is_fair, evidence.variances, 0),
        jnp.int32(2 * _DRAWS),
        (is_taken * impossible * 2 * _DRAWS).astype(jnp.int32),
    )
    return evidence, is_full & (ordered[0] < ordered[-1]).all()


def _restorer(like: PyTree) -> Callable[[Array], PyTree]:
    """The inverse of `as_vectors`, for one draw."""

    def restore(vector: Array) -> PyTree:
        leaves = []
        for leaf in jax.tree.leaves(like):
            if not is_key(leaf):
                leaf, vector = vector[: leaf.size].reshape(leaf.shape).astype(leaf.dtype), vector[leaf.size :]
            leaves.append(leaf)
        return structure(like).unflatten(leaves)

    return restore
