"""Particle MCMC and SMC² against quadrature."""

import numpy as np
import pytest

import jaxpf as pf
from tests.answers.references import GRID, MODEL, YS, log_prior, posterior_given, states_given
from tests.support import KEY, PHI, assert_mean, assert_within_errors


def assert_posterior(draws, weights):
    """The chains are independent, so their own averages give the standard errors."""
    mean = weights @ GRID
    standardised = (np.asarray(draws, float) - mean) / np.sqrt(weights @ (GRID - mean) ** 2)
    assert_mean(standardised.mean(axis=1), 0, cap=0.1)
    assert_mean((standardised**2).mean(axis=1), 1)


@pytest.mark.parametrize(("sampler", "num_particles"), [(pf.pmmh, 24), (pf.particle_gibbs, 3)])
def test_chains_have_the_posterior_of_the_parameter_and_the_path(sampler, num_particles):
    posterior = sampler(
        KEY, MODEL, PHI, YS, num_particles, log_prior=log_prior, num_chains=32, num_samples=2500, paths=True
    )
    weights = posterior_given(YS)[0]
    assert_posterior(posterior.samples["phi"], weights)
    laws = [states_given(YS, phi) for phi in GRID]
    mean = weights @ [mean for mean, _ in laws]
    spreads = [covariance + np.outer(own - mean, own - mean) for own, covariance in laws]
    centred = np.asarray(posterior.paths, float) - mean
    assert_mean(centred.mean(axis=1) + mean, mean)
    assert_mean(
        np.einsum("cds,cdt->cst", centred, centred) / centred.shape[1], np.tensordot(weights, spreads, 1)
    )


def test_smc2_has_the_posterior_and_the_evidence_as_the_data_arrive():
    posterior = pf.smc2(KEY, MODEL, PHI, YS, 24, log_prior=log_prior, num_chains=20, num_samples=800)
    weights, evidence = posterior_given(YS)
    assert_posterior(posterior.samples["phi"], weights)
    assert_within_errors(posterior.log_evidence, evidence, posterior.log_evidence_error, cap=0.1)
    # The error grows with the series, so the last one bounds an earlier one.
    weights, evidence = posterior_given(YS[:3])
    assert_posterior(posterior.history.samples["phi"][2], weights)
    assert_within_errors(posterior.history.log_evidence[2], evidence, posterior.log_evidence_error, cap=0.1)
