"""One model for all these tests, and its exact answers, from the joint normal law and from quadrature.

The tests of this folder use public names alone. Between them and the quick tests of the other folders, every
algorithm meets an exact answer on several observations; `tests/faults.py` shows that they can fail.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special

from tests.support import AR1, ar1_covariance, ar1_log_likelihood

MODEL = AR1.replace(log_transition=lambda x_next, x, params, ctx: norm.logpdf(x_next, params["phi"] * x))
YS = np.array([0.8, 2.1, 2.6, np.nan, 1.2, -0.9, -2.4, -1.5])
GRID = np.linspace(-1, 1, 401)[1::2]


def states_given(ys, phi):
    """The mean and the covariance of all the states, given the observations that are present."""
    seen = ~np.isnan(ys)
    joint = ar1_covariance(len(ys), phi)
    prior = joint - np.eye(len(ys))
    gain = np.linalg.solve(joint[seen][:, seen], prior[seen]).T
    return gain @ ys[seen], prior - gain @ prior[seen]


def up_to(step):
    """The series without what comes after a step."""
    return np.where(np.arange(len(YS)) <= step, YS, np.nan)


def log_prior(params):
    """A triangle on (-1, 1), so that neither the prior nor its Jacobian can be left out unseen."""
    return jnp.log1p(-params["phi"])


def posterior_given(ys):
    """The posterior's weights on the grid, and the log evidence."""
    log_joint = [ar1_log_likelihood(ys, phi) for phi in GRID] + np.log((1 - GRID) / 2 * (GRID[1] - GRID[0]))
    return special.softmax(log_joint), special.logsumexp(log_joint)
