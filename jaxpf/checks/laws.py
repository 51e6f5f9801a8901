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

from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, choose, is_key, row, rows, structure
from jaxpf.checks.agreement import Evidence, Law, Verdict, as_vectors, compare, judge
from jaxpf.checks.densities import SAMPLERS, across_states, in_words, next_steps, step_law
from jaxpf.checks.findings import Case, Finding
from jaxpf.checks.sampled import SampledStates
from jaxpf.statespace import gaussian
from jaxpf.statespace.observations import require_like_data

_DRAWS = 1024
_LEARNED = 256
_MAX_ENTRIES = 16
_MIN_EIGENVALUE = 1e-3


def law_findings(case: Case, sampled: SampledStates, nearby: PyTree) -> Iterator[Finding]:
    """The findings on every density that the model has. ``nearby`` are other valid parameters."""
    model, params, timeline, values = case
    if sample := model.sample_observation:
        drawn = jax.eval_shape(
            sample, jax.random.key(0), rows(sampled.states, (0, 0)), params, timeline.start
        )
        try:
            require_like_data(drawn, rows(values, 0))
        except ModelError as error:
            yield Finding("observation", "problem", str(error))
        else:
            yield _finding(case, sampled, nearby, "observation")
    else:
        message = "Without `sample_observation`, `log_observation` cannot be checked, nor the fit."
        yield Finding("observation", "note", message)
    for part in ("transition", "initial"):
        if getattr(model, f"log_{part}"):
            yield _finding(case, sampled, nearby, part)


def _finding(case: Case, sampled: SampledStates, nearby: PyTree, part: str) -> Finding:
    density, sampler = f"`log_{part}`", f"`{SAMPLERS[part]}`"
    between_values, against_normal, has_density = _verdicts(case, sampled, nearby, part)
    verdict = Verdict(against_normal.impossible, between_values.wrong, jnp.array(False))
    if part == "transition":
        verdict = jax.tree.map(jnp.logical_or, verdict, across_states(case, sampled, _DRAWS))
    if verdict.impossible and part != "observation" and not has_density:
        message = f"Some entries have no noise of their own, so {density} has no value."
        return Finding(part, "note" if part == "transition" else "ok", message)
    if fault := in_words(verdict, part):
        return Finding(part, "problem", fault)
    if against_normal.fails:
        message = (
            f"{density} differs from the density of what {sampler} draws. If it only leaves out a constant "
            "or a Jacobian, estimates are unharmed, but the log-likelihood cannot be compared with other "
            "models'."
        )
        return Finding(part, "problem", message)
    return Finding(part, "ok", f"{density} agrees with {sampler}.")


@unoptimised_jit("part")
def _verdicts(
    case: Case, sampled: SampledStates, nearby: PyTree, part: str
) -> tuple[Verdict, Verdict, Array]:
    """Between values, against a normal law, and whether the draws can have a density at all."""

    def trial(key: Array, step: Array, states: PyTree, of_states: Array) -> tuple[Evidence, Evidence, Array]:
        first, second = jax.random.split(key)
        law = _law(case, part, step, rows(states, 0))
        # Half the trials change the state. `across_states` does that for the transition.
        of_states &= part == "observation"
        changed = case._replace(params=choose(of_states, case.params, nearby))
        other = _law(changed, part, step, row(states, jnp.where(of_states, -1, 0)))
        is_taken = case.last_step(step).taken | (part != "transition")
        return compare(first, law, other, _DRAWS, lambda _: is_taken), *_against_normal(second, law, is_taken)

    keys, steps, states = next_steps(sampled, case.timeline)
    if part == "observation":
        steps, states = rows(sampled[:2], np.arange(len(keys)) % len(sampled.steps))
    between, against, has_density = jax.vmap(trial)(keys, steps, states, jnp.arange(len(keys)) % 2 == 0)
    return judge(between), judge(against), has_density.any()


def _law(case: Case, part: str, step: Array, x: PyTree) -> Law:
    model: Any = case.model
    _, params, timeline, values = case
    if part == "transition":
        return step_law(case.last_step(step), x)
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
        return jax.tree.map(lambda y, like: jnp.asarray(y, jnp.result_type(y, like.dtype)), drawn, values)

    return Law(sample, lambda y: _total(model.log_observation(y, x, params, ctx)))


def _total(terms: PyTree) -> Array:
    return sum((jnp.sum(leaf, dtype=float) for leaf in jax.tree.leaves(terms)), jnp.zeros(()))


def _against_normal(key: Array, law: Law, is_taken: Array) -> tuple[Evidence, Array]:
    """Compare a law with a normal one like it. Whole numbers are spread over the units around them."""
    first, second = jax.random.split(key)
    drawn = jax.vmap(law.sample)(jax.random.split(first, _LEARNED))
    vectors = as_vectors(drawn)
    size = vectors.shape[1]
    if size > _MAX_ENTRIES:
        return compare(second, law, law, 1), jnp.array(True)
    is_whole = (vectors == jnp.round(vectors)).all(axis=0)
    mean = vectors[0] + (vectors - vectors[:1]).mean(axis=0)
    centred = vectors - mean[None]
    covariance = gaussian.matmul(centred.T, centred) / _LEARNED + jnp.diag(is_whole / 12)
    sds = jnp.sqrt(jnp.diagonal(covariance))
    ordered = jnp.sort(vectors, axis=0)
    has_atoms = ((ordered[2:] == ordered[:-2]).any(axis=0) & ~is_whole).any()
    is_full = jnp.linalg.eigvalsh(jnp.nan_to_num(covariance / jnp.outer(sds, sds)))[0] > _MIN_EIGENVALUE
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
