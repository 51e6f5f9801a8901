"""Planted faults: mistakes in the algorithms, each of which a quick test must see.

    python -m tests.faults [words of a fault's name]

Each fault is planted in a temporary copy of the repository, where the tests named with it are run. It counts
as caught only if one of them fails by an assertion or by a warning of jaxpf's: a crash or an import error
would say nothing of the test.

To add one, append a `Fault` whose ``right`` text occurs once in the package, and whose ``wrong`` text runs
but gives a wrong answer. A quick test checks that every fault still applies.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

ROOT = Path(__file__).parents[1]
_COPIED = ("jaxpf", "tests", "validation", "examples")
_SEEN = r"assert |AssertionError|jaxpf\.base\.errors\.\w+Warning"


class Fault(NamedTuple):
    name: str
    right: str
    wrong: str
    test: str
    """As pytest takes it, from the folder ``tests``."""


FAULTS = [
    Fault(
        "an event that falls after the end of its step",
        "(hazard > 0) & (left > 0)",
        "(hazard > 0)",
        "statespace/families/test_events.py::test_the_law_is_that_of_the_master_equation",
    ),
    Fault(
        "a synthetic likelihood without its probes' correlations in the determinant",
        "jnp.log(pivots * sds).sum()",
        "jnp.log(sds).sum()",
        "examination/test_probing.py::test_under_jit_and_vmap_it_is_the_likelihood_of_normal_probes",
    ),
    Fault(
        "a reporting delay that is a day too long",
        "_convolution(system.delay, past,",
        "_convolution(system.delay, past - 1,",
        "forecasting/test_nowcast.py::test_exponential_growth_gives_the_reproduction_number_of_euler_and_lotka",
    ),
    Fault(
        "stages that forget the weights of the copies they made",
        "selection._replace(log_weights=selection.log_weights + move.log_potentials)",
        "selection._replace(log_weights=0 * selection.log_weights + move.log_potentials)",
        "filters/methods/test_look_ahead.py::test_the_likelihood_is_unbiased_with_a_good_guide_and_a_bad_one",
    ),
    Fault(
        "a binomial's score without its failures",
        "_log_power(p, count) + _log_power(q, lax.stop_gradient(trials) - count)",
        "_log_power(p, count)",
        "filters/test_score.py::test_counts_give_their_parameters_a_gradient",
    ),
    Fault(
        "systematic resampling without its random offset",
        "systematic_offspring(one_uniform(seed), weights, num_offspring), num_offspring",
        "systematic_offspring(0.5, weights, num_offspring), num_offspring",
        "engine/resampling/test_schemes.py::test_offspring_are_unbiased",
    ),
    Fault(
        "an auxiliary filter that keeps its look-ahead in the weights",
        "weights.log - (0 if invalid is None else scores.log)",
        "weights.log - (0 if invalid is None else weights.log)",
        "filters/methods/test_methods.py::test_likelihood_is_unbiased_with_few_particles",
    ),
    Fault(
        "a guided filter without the ratio of the transition to the proposal",
        "log_ratios + self.weigh(after, params, inputs)",
        "self.weigh(after, params, inputs)",
        "filters/methods/test_methods.py::test_likelihood_is_unbiased_with_few_particles",
    ),
    Fault(
        "quasi-random points without their random shift",
        "coordinate, ledger.size) + shift)",
        "coordinate, ledger.size) + 0 * shift)",
        "filters/test_quasi_random.py::test_each_filter_is_unbiased_with_few_particles",
    ),
    Fault(
        "a block filter that resamples every block by the first one's weights",
        "(seeds, weights.scaled)",
        "(seeds, jnp.broadcast_to(weights.scaled[:1], weights.scaled.shape))",
        "filters/spatial/test_block.py::test_it_is_unbiased_for_one_block_or_independent_ones",
    ),
    Fault(
        "an ensemble Kalman filter without perturbed observations",
        "innovation[None] + perturbations - ",
        "innovation[None] - ",
        "filters/spatial/test_ensemble.py::test_it_converges_to_kalman",
    ),
    Fault(
        "a gradient that ignores resampling",
        "return zeros, take(tangents[0], primals[1])",
        "return zeros, 0 * take(tangents[0], primals[1])",
        "filters/test_gradient.py",
    ),
    Fault(
        "a backward smoother that accepts every parent",
        "< jnp.exp(proposed - current))\n            invalid",
        "< 1)\n            invalid",
        "answers/test_states.py::test_paths_have_the_joint_smoothing_law",
    ),
    Fault(
        "a fixed-lag smoother that does not resample the past states",
        "lambda: take_particles(ring, selection.ancestors)",
        "lambda: ring",
        "answers/test_states.py::test_fixed_lag_smoothing_sees_just_so_many_later_observations",
    ),
    Fault(
        "an online filter whose moments ignore the weights",
        ".weights.scaled, filter.rao_blackwellised)",
        ".weights.scaled**0, filter.rao_blackwellised)",
        "answers/test_states.py::test_the_online_filter_has_the_filtering_law_after_each_update",
    ),
    Fault(
        "a forecast that starts from unweighted particles",
        "jnp.exp(log_weights - log_weights.max()), nan=1",
        "jnp.ones_like(log_weights), nan=1",
        "forecasting/test_forecast.py::test_matches_kalman",
    ),
    Fault(
        "replicates averaged on the log scale",
        "jax.nn.logsumexp(values, axis=-1) - jnp.log(float(count))",
        "values.mean(axis=-1)",
        "engine/test_summaries.py",
    ),
    Fault(
        "iterated filtering without cooling",
        "lambda scale: scale * shrinkage",
        "lambda scale: scale",
        "inference/maximum/test_iterated_filtering.py::test_steps_cool_as_stated_and_initial_values_move_once",
    ),
    Fault(
        "a response surface with half the curvature",
        "curvature = -(upper + upper.T)",
        "curvature = -(upper + upper.T) / 2",
        "optimize/test_search.py::test_a_skewed_and_correlated_mode_far_from_the_start",
    ),
    Fault(
        "a profile's cutoff with two degrees of freedom",
        "stats.chi2.ppf(level, 1)\n    inside",
        "stats.chi2.ppf(level, 2)\n    inside",
        "answers/test_maxima.py::test_a_profile_from_filters_has_the_exact_curve_and_interval",
    ),
    Fault(
        "a prior without its Jacobian",
        "value + self.target.transform.log_jacobian(point)",
        "value",
        "answers/test_posteriors.py::test_chains_have_the_posterior_of_the_parameter_and_the_path",
    ),
    Fault(
        "importance weights without the volume of the proposal's coordinates",
        "self._mixture.log_density(standard) - np.log(sd).sum(axis=-1)",
        "self._mixture.log_density(standard)",
        "inference/bayes/population/test_driver.py::test_weighted_draws_match_quadrature",
    ),
    Fault(
        "an evidence that forgets that its prior is cut off",
        "return value - log_share,",
        "return value,",
        "inference/bayes/population/test_driver.py::test_weighted_draws_match_quadrature",
    ),
    Fault(
        "effective sizes that take repeated draws for new ones",
        "np.bincount(copies.ravel(), ",
        "np.bincount(np.arange(copies.size), ",
        "inference/bayes/population/test_mixture.py::test_effective_sizes_count_repeats",
    ),
    Fault(
        "particle Gibbs, sampling backwards without the transition density",
        "jnp.log(earlier.weights) + densities",
        "jnp.log(earlier.weights)",
        "answers/test_posteriors.py::test_chains_have_the_posterior_of_the_parameter_and_the_path",
    ),
    Fault(
        "SMC², moving its points on the likelihood of one observation too few",
        "lax.fori_loop(jnp.int32(0), length, take_step, first)",
        "lax.fori_loop(jnp.int32(0), length - 1, take_step, first)",
        "answers/test_posteriors.py::test_smc2_has_the_posterior_and_the_evidence_as_the_data_arrive",
    ),
    Fault(
        "a tempered sampler's moves without the Jacobian",
        " + self.space.log_jacobian(walker.position)",
        "",
        "answers/test_static_targets.py",
    ),
    Fault(
        "the general SMC sampler without its backward kernel",
        "backward - particle.extra - forward",
        "-forward",
        "samplers/test_smc_samplers.py::test_the_general_sampler_is_unbiased",
    ),
    Fault(
        "ABC, moving its particles beyond the tolerance",
        "terms.log_prior + jnp.log(bound.hits(terms))",
        "terms.log_prior + jnp.log(jnp.maximum(bound.hits(terms), 0.01))",
        "samplers/test_abc.py",
    ),
    Fault(
        "Kalman's likelihood without the determinant",
        "log_density -= jnp.log(jnp.diagonal(spread)).sum()",
        "pass",
        "exact/test_kalman.py::test_filter_matches_the_joint_normal_law",
    ),
    Fault(
        "large counts without the correction for skewness",
        "0.5) + (q - p) * skewed",
        "0.5)",
        "random/test_draws.py::test_poisson_law",
    ),
]


def file_of(fault, root=ROOT):
    """The one file of the package that has the fault's place."""
    texts = {path: path.read_text(encoding="utf-8") for path in (root / "jaxpf").rglob("*.py")}
    found = [path for path, text in texts.items() for _ in range(text.count(fault.right))]
    if len(found) != 1:
        raise LookupError(f"{fault.right!r} occurs {len(found)} times: update the fault '{fault.name}'.")
    return found[0]


def failures_with(fault):
    """The message of the first failure or error that the fault brings to its tests, if there is one."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in _COPIED:
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        path = file_of(fault, copy)
        path.write_text(path.read_text(encoding="utf-8").replace(fault.right, fault.wrong), encoding="utf-8")
        options = ["-x", "-m", "not slow", "--junitxml=report.xml", f"tests/{fault.test}"]
        subprocess.run([sys.executable, "-m", "pytest", *options], cwd=copy, capture_output=True)
        report = ElementTree.parse(copy / "report.xml")
    return [(node.tag, node.get("message")) for node in report.iter() if node.tag in ("failure", "error")]


def is_caught(failures):
    """Whether there are failures, and all are of assertions or of jaxpf's own warnings of a bad result."""
    return bool(failures) and all(tag == "failure" and re.match(_SEEN, message) for tag, message in failures)


def main(words):
    chosen = [fault for fault in FAULTS if all(word in fault.name for word in words)]
    missed = 0
    for fault in chosen:
        failures = failures_with(fault)
        missed += not is_caught(failures)
        evidence = " ".join(failures[0][1].split())[:150] if failures else "no test failed"
        print(f"{'caught' if is_caught(failures) else 'MISSED'}: {fault.name}\n    {evidence}", flush=True)
    print(f"{len(chosen) - missed} of {len(chosen)} faults were caught.")
    return 1 if missed or not chosen else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
