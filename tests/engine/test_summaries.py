import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxpf.engine.summaries import log_mean_exp


def test_log_mean_exp_and_its_jackknife():
    values = np.random.default_rng(0).normal(-1000, 2, size=7)
    without_each = [special.logsumexp(np.delete(values, left_out)) for left_out in range(7)]
    expected = special.logsumexp(values) - np.log(7), np.sqrt(6 * np.var(without_each))
    np.testing.assert_allclose(log_mean_exp(jnp.asarray(values)), expected, rtol=0, atol=1e-3)
    assert log_mean_exp(jnp.full(3, -jnp.inf))[0] == -np.inf
