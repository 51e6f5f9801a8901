"""Whether a model's densities describe its samplers, and the verdict in words.

An algorithm tests only the densities that it relies on. `pf.check` tests each between two states, between two
values of the parameters, and against a normal law whose density is known. Only the last can see a factor that
is always missing.

``log_transition`` often fails when an entry of the state has no noise of its own, as when an AR(p) model
carries its past. The density is then written for the noisy entries, and says nothing against a step from a
state whose other entries do not fit.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.base.checks import call_traced
from jaxpf.base.compiling import unoptimised_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.records import (
    PyTree,
    choose,
    entries_of,
    is_float,
    length_of,
    row,
    rows,
    with_entries,
)
from jaxpf.checks.agreement import DensityVerdict, Evidence, Law, compare, judge
from jaxpf.checks.findings import Case, Finding
from jaxpf.checks.sampled_states import MAX_STEPS, SampledStates
from jaxpf.engine.invalid import as_log_density, as_real
from jaxpf.statespace import gaussian
from jaxpf.statespace.dynamics import LastStep, reset_accumulators
from jaxpf.statespace.observations import all_observed, draw_observation, require_like_data
from jaxpf.statespace.timeline import Timeline

_DRAWS = 128
_SAMPLERS = {"observation": "sample_observation", "transition": "transition", "initial": "initial"}
_WRONG_PROPOSAL = (
    "The weights of this proposal are wrong, and so are the results. `log_transition` and the proposal's "
    "`log_density` must be the densities of `transition` and of its `sample`, constants included, and it "
    "must set any entry without noise as `transition` does."
)
# For `pf.check`, which can afford a more powerful test.
_MORE_DRAWS = 1024
_LEARNED = 256
_MAX_ENTRIES = 16
_MIN_EIGENVALUE = 1e-3


def in_words(verdict: DensityVerdict, part: str = "transition") -> str | None:
    """The fault in the density of the "observation", "transition" or "initial" part, if any."""
    density, sampler = f"`log_{part}`", f"`{_SAMPLERS[part]}`"
    if verdict.impossible:
        return (
            f"{density} is -inf, +inf or NaN for some of what {sampler} draws. A Gaussian with a singular "
            "covariance has no density."
        )
    if verdict.wrong:
        return (
            f"{density} is not the density of what {sampler} draws. Compare their means and scales (a "
            "variance in place of a standard deviation?), and keep every term that depends on the state or "
            "the parameters."
        )
    if verdict.incomplete:
        return (
            f"{density} allows steps that {sampler} cannot make. It must be -inf unless each entry without "
            f"noise of its own, such as a lagged value, is what {sampler} would make it."
        )
    return None


def filter_findings(
    case: Case, sampled: SampledStates, proposal: Any, move: Callable[..., PyTree] | None
) -> Iterator[Finding]:
    """What is wrong with the densities that a filter's proposal, or its MCMC move, relies on."""
    if proposal:
        verdict = jax.device_get(_against_proposal(case, sampled, proposal))
        if verdict.wrong or verdict.incomplete:
            yield Finding("proposal", "problem", _WRONG_PROPOSAL)
            return
    if move and case.model.log_transition:
        verdict = jax.device_get(across_states(case, sampled))
        # Leaving out a lagged entry does no harm if the move leaves it alone too.
        if verdict.wrong or (verdict.incomplete and _moves_noiseless_entry(case, sampled, move)):
            yield Finding("transition", "problem", f"The move's `log_target` is wrong. {in_words(verdict)}")


def next_steps(sampled: SampledStates, timeline: Timeline) -> tuple[Array, Array, PyTree]:
    """A key, the number of the coming observation and the states before it, for each of 16 trials."""
    steps, states = rows(sampled[:2], np.arange(MAX_STEPS) % len(sampled.steps))
    steps = jnp.minimum(steps + 1, len(timeline.num_steps) - 1)
    states = jax.vmap(lambda step, own: reset_accumulators(timeline, step, own))(steps, states)
    return jax.random.split(jax.random.key(0), MAX_STEPS), steps, states


def _step_law(last: LastStep, x: PyTree) -> Law:
    """The transition from one state."""
    return Law(lambda key: last.sample(key, x), lambda x_next: last.log_density(x_next, x))


@unoptimised_jit("count")
def across_states(case: Case, sampled: SampledStates, count: int = _DRAWS) -> DensityVerdict:
    """Test ``log_transition`` on the steps from two particles, as backward sampling uses it."""
    params, sampled = lax.stop_gradient((case.params, sampled))
    case = case._replace(params=params).silenced()

    def trial(key: Array, step: Array, states: PyTree, is_near: Array) -> Evidence:
        last = case.last_step(step)
        x = rows(states, 0)
        choice_key, key = jax.random.split(key)
        # A narrow transition tells most states apart outright. One that it does not is a harder test.
        x_next = last.sample(choice_key, x)
        vectors = jax.vmap(entries_of)(states)
        scores = jax.vmap(lambda other: last.log_density(x_next, other))(states)
        scores = jnp.where((vectors != vectors[:1]).any(axis=1) & ~jnp.isnan(scores), scores, -jnp.inf)
        other = row(states, jnp.where(is_near, jnp.argmax(scores), length_of(states) - 1))
        return compare(key, _step_law(last, x), _step_law(last, other), count, lambda _: last.taken)

    return judge(jax.vmap(trial)(*next_steps(sampled, case.timeline), jnp.arange(MAX_STEPS) % 2 == 0))


@unoptimised_jit()
def across_parameters(case: Case, sampled: SampledStates, other: PyTree) -> DensityVerdict:
    """Test ``log_transition`` on the steps from one state, under the case's parameters and under others."""
    case = case.silenced()

    def trial(key: Array, step: Array, states: PyTree) -> Evidence:
        first, second = case.last_step(step), case._replace(params=other).last_step(step)
        x = rows(states, 0)
        return compare(key, _step_law(first, x), _step_law(second, x), _DRAWS, lambda _: first.taken)

    return judge(jax.vmap(trial)(*next_steps(sampled, case.timeline)))


@unoptimised_jit()
def _against_proposal(case: Case, sampled: SampledStates, proposal: Any) -> DensityVerdict:
    case = case.silenced()

    def trial(key: Array, step: Array, states: PyTree) -> Evidence:
        last = case.last_step(step)
        x, y = rows(states, 0), row(case.values, step)
        given = x, y, case.params, last.ctx
        proposed = Law(
            lambda key: proposal.sample(key, *given),
            lambda x_next: as_log_density(proposal.log_density(x_next, *given), "log_density"),
        )
        density = case.density_at(step, states)

        # A proposal need not cover the states that the observation rules out.
        def counts(x_next: PyTree) -> Array:
            return last.taken & all_observed(y) & (density(x_next) > -jnp.inf)

        return compare(key, _step_law(last, x), proposed, _DRAWS, counts)

    return judge(jax.vmap(trial)(*next_steps(sampled, case.timeline)))


@unoptimised_jit("move")
def _moves_noiseless_entry(case: Case, sampled: SampledStates, move: Callable[..., PyTree]) -> Array:
    def trial(key: Array, step: Array, states: PyTree) -> tuple[Array, Array]:
        law = _step_law(case.silenced().last_step(step), rows(states, 0))
        keys = jax.random.split(key, (2, _DRAWS))
        drawn = jax.vmap(law.sample)(keys[0])
        moved = jax.vmap(lambda key, x: move(key, x, law.log_density, case.params))(keys[1], drawn)
        drawn, moved = map(jax.vmap(entries_of), (drawn, moved))
        return (drawn == drawn[:1]).all(axis=0), (moved != drawn).any(axis=0)

    is_noiseless, is_moved = jax.vmap(trial)(*next_steps(sampled, case.timeline))
    return (is_noiseless.all(axis=0) & is_moved.any(axis=0)).any()


def law_findings(case: Case, sampled: SampledStates, nearby: PyTree) -> Iterator[Finding]:
    """The findings on every density that the model has. ``nearby`` are other valid parameters."""
    model, params, timeline, values = case
    if sample := model.sample_observation:
        x = rows(sampled.states, (0, 0))
        drawn = jax.eval_shape(sample, jax.random.key(0), x, params, timeline.start)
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
    density, sampler = f"`log_{part}`", f"`{_SAMPLERS[part]}`"
    between_values, against_normal, has_density = _verdicts(case, sampled, nearby, part)
    verdict = DensityVerdict(against_normal.impossible, between_values.wrong, jnp.array(False))
    if part == "transition":
        verdict = jax.tree.map(jnp.logical_or, verdict, across_states(case, sampled, _MORE_DRAWS))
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
) -> tuple[DensityVerdict, DensityVerdict, Array]:
    """The verdicts between two values and against a normal law, and whether the draws can have a density."""

    def trial(key: Array, step: Array, states: PyTree, of_states: Array) -> tuple[Evidence, Evidence, Array]:
        first, second = jax.random.split(key)
        law = _law(case, part, step, rows(states, 0))
        # Half the trials change the state. `across_states` does that for the transition.
        of_states &= part == "observation"
        changed = case._replace(params=choose(of_states, case.params, nearby))
        other = _law(changed, part, step, row(states, jnp.where(of_states, -1, 0)))
        is_taken = case.last_step(step).taken | (part != "transition")
        between = compare(first, law, other, _MORE_DRAWS, lambda _: is_taken)
        return between, *_against_normal(second, law, is_taken)

    keys, steps, states = next_steps(sampled, case.timeline)
    if part == "observation":
        steps, states = rows(sampled[:2], np.arange(len(keys)) % len(sampled.steps))
    between, against, has_density = jax.vmap(trial)(keys, steps, states, jnp.arange(len(keys)) % 2 == 0)
    return judge(between), judge(against), has_density.any()


def _law(case: Case, part: str, step: Array, x: PyTree) -> Law:
    model: Any = case.model
    _, params, timeline, values = case
    if part == "transition":
        return _step_law(case.last_step(step), x)
    if part == "initial":
        start = timeline.start
        return Law(
            lambda key: model.initial(key, params, start),
            lambda x: _total(call_traced("log_initial", model.log_initial, x, params, start)),
        )
    ctx = row(timeline.observations, step)

    def sample(key: Array) -> PyTree:
        # The density may count on the data's type, as when it indexes by them.
        drawn = draw_observation(model, key, x, params, ctx)
        return jax.tree.map(lambda y, like: _in_type_of(like, y), drawn, values)

    return Law(sample, lambda y: _total(model.log_observation(y, x, params, ctx)))


def _in_type_of(data: Array, drawn: Array) -> Array:
    drawn = jnp.asarray(drawn)
    return (as_real(drawn) if is_float(data) else drawn).astype(jnp.result_type(drawn, data.dtype))


def _total(terms: PyTree) -> Array:
    return sum((jnp.sum(leaf, dtype=float) for leaf in jax.tree.leaves(terms)), jnp.zeros(()))


def _against_normal(key: Array, law: Law, is_taken: Array) -> tuple[Evidence, Array]:
    """Compare a law with a normal one like it. Whole numbers are spread over the units around them."""
    first, second = jax.random.split(key)
    drawn = jax.vmap(law.sample)(jax.random.split(first, _LEARNED))
    vectors = jax.vmap(entries_of)(drawn)
    size = vectors.shape[1]
    if size > _MAX_ENTRIES:
        return compare(second, law, law, 1), jnp.array(True)
    is_whole = (vectors == jnp.round(vectors)).all(axis=0)
    mean = vectors[0] + (vectors - vectors[:1]).mean(axis=0)
    centred = vectors - mean[None]
    covariance = gaussian.matmul(centred.T, centred) / _LEARNED + jnp.diag(jnp.where(is_whole, 1 / 12, 0))
    sds = jnp.sqrt(jnp.diagonal(covariance))
    ordered = jnp.sort(vectors, axis=0)
    has_atoms = ((ordered[2:] == ordered[:-2]).any(axis=0) & ~is_whole).any()
    is_full = jnp.linalg.eigvalsh(jnp.nan_to_num(covariance / jnp.outer(sds, sds)))[0] > _MIN_EIGENVALUE

    def spread_out(key: Array) -> Array:
        draw_key, jitter_key = jax.random.split(key)
        vector = entries_of(law.sample(draw_key))
        return vector + jnp.where(is_whole, 0.999, 0) * (jax.random.uniform(jitter_key, (size,)) - 0.5)

    def snapped(vector: Array) -> Array:
        return jnp.where(is_whole, jnp.round(vector), vector)

    # Beyond the draws' range, a density may be anything: no filter would ask for it there.
    def counts(vector: Array) -> Array:
        return is_taken & ((snapped(vector) >= ordered[0]) & (snapped(vector) <= ordered[-1])).all()

    own = Law(spread_out, lambda vector: law.log_density(with_entries(rows(drawn, 0), snapped(vector))))
    normal = Law(
        lambda key: gaussian.draw(key, mean, covariance),
        lambda vector: gaussian.log_density(vector, mean, covariance),
    )
    evidence = compare(second, own, normal, _MORE_DRAWS, counts)
    is_fair = is_full & ~has_atoms
    # Impossible draws are those of the model's law alone.
    impossible = (~jnp.isfinite(jax.vmap(law.log_density)(drawn)) & jnp.isfinite(vectors).all(axis=1)).mean()
    evidence = Evidence(
        jnp.where(is_fair, evidence.sums, 0),
        jnp.where(is_fair, evidence.variances, 0),
        jnp.int32(2 * _MORE_DRAWS),
        jnp.where(is_taken, impossible * 2 * _MORE_DRAWS, 0).astype(jnp.int32),
    )
    return evidence, is_full & (ordered[0] < ordered[-1]).all()
