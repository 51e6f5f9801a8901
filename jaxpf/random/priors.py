"""Laws of real numbers, for priors above all. They serve in a model too.

Each has ``sample(key)`` and ``log_prob(y)`` as those of `jaxpf.random.distributions` do, and its ``support``:
the bounds to which it confines a parameter when it is that parameter's prior.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats
from jax.typing import ArrayLike

from jaxpf.base.records import record
from jaxpf.random import masses
from jaxpf.random.continuous import gamma
from jaxpf.random.distributions import Normal, aligned, checked

# Beyond this the usual formulas cancel in float32, and a density is found from the mass of a count.
_LARGE_SHAPE = 100


@record
class Uniform:
    """The law whose density is 1 / (upper - lower) between two bounds.

    Attributes:
        lower: The lower bound.
        upper: The upper bound, which must be above it.

    >>> round(float(Uniform(0.0, 2.0).log_prob(0.5)), 3)
    -0.693
    """

    lower: ArrayLike
    upper: ArrayLike

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """The two bounds."""
        return self.lower, self.upper

    def sample(self, key: Array) -> Array:
        """Draw with a JAX random key, once for each entry of the parameters; NaN where they are invalid."""
        lower, upper = aligned(self.lower, self.upper)
        width = upper - lower
        return jnp.where(_are_positive(width), lower + width * jax.random.uniform(key, width.shape), jnp.nan)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density of each entry of ``y``: ``-inf`` off the support, NaN if the law is invalid."""
        y, lower, upper = aligned(y, self.lower, self.upper)
        return checked(-jnp.log(upper - lower), y, (lower <= y) & (y <= upper), _are_positive(upper - lower))


@record
class Beta:
    """The law of a share, whose density is proportional to y^(a - 1) (1 - y)^(b - 1).

    Attributes:
        a: Positive. The mean is a / (a + b).
        b: Positive.

    >>> round(float(Beta(2.0, 1.0).log_prob(0.25)), 3)
    -0.693
    """

    a: ArrayLike
    b: ArrayLike
    support = (0.0, 1.0)

    def sample(self, key: Array) -> Array:
        """Draw with a JAX random key, once for each entry of the parameters; NaN where they are invalid."""
        shapes = jnp.stack(jnp.broadcast_arrays(*aligned(self.a, self.b)))
        first, second = jax.random.split(key)
        # The logs of two gamma draws, since with small shapes both would round to zero.
        logs = jnp.log(gamma(first, shapes + 1)) - jax.random.exponential(second, shapes.shape) / shapes
        return jnp.where(_are_positive(*shapes), jax.nn.sigmoid(logs[0] - logs[1]), jnp.nan)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density of each entry of ``y``: ``-inf`` off the support, NaN if the law is invalid."""
        y, a, b = aligned(y, self.a, self.b)
        is_narrow = (a + b > _LARGE_SHAPE) & (jnp.minimum(a, b) > 1) & (y > 0) & (y < 1)
        safe = jnp.where(is_narrow, y, 0.5)
        narrow = masses.binomial(a, a + b, safe) + jnp.log(a / (a + b) * b / (safe * (1 - safe)))
        density = jnp.where(is_narrow, narrow, stats.beta.logpdf(y, a, b))
        return checked(density, y, (y >= 0) & (y <= 1), _are_positive(a, b))


@record
class Gamma:
    """The law of a positive value, whose density is proportional to y^(shape - 1) exp(-rate y).

    Attributes:
        shape: Positive. The mean is shape / rate.
        rate: One over the scale.

    >>> round(float(Gamma(2.0, 1.0).log_prob(1.0)), 3)
    -1.0
    """

    shape: ArrayLike
    rate: ArrayLike
    support = (0.0, math.inf)

    def sample(self, key: Array) -> Array:
        """Draw with a JAX random key, once for each entry of the parameters; NaN where they are invalid."""
        shape, rate = jnp.broadcast_arrays(*aligned(self.shape, self.rate))
        return jnp.where(_are_positive(shape, rate), gamma(key, shape) / rate, jnp.nan)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density of each entry of ``y``: ``-inf`` off the support, NaN if the law is invalid."""
        y, shape, rate = aligned(y, self.shape, self.rate)
        is_narrow = (shape > _LARGE_SHAPE) & (y > 0)
        safe = jnp.where(is_narrow, y, 1)
        narrow = masses.poisson(shape, rate * safe) + jnp.log(shape / safe)
        density = jnp.where(is_narrow, narrow, stats.gamma.logpdf(y, shape, scale=1 / rate))
        return checked(density, y, (y >= 0) & (y < jnp.inf), _are_positive(shape, rate))


@record
class InverseGamma:
    """The law of one over a `Gamma` value, with density proportional to y^(-shape - 1) exp(-scale / y).

    Attributes:
        shape: Positive. If it is above 1, the mean is scale / (shape - 1).
        scale: The rate of that gamma law.

    >>> round(float(InverseGamma(2.0, 1.0).log_prob(1.0)), 3)
    -1.0
    """

    shape: ArrayLike
    scale: ArrayLike
    support = (0.0, math.inf)

    def sample(self, key: Array) -> Array:
        """Draw with a JAX random key, once for each entry of the parameters; NaN where they are invalid."""
        return 1 / Gamma(self.shape, self.scale).sample(key)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density of each entry of ``y``: ``-inf`` off the support, NaN if the law is invalid."""
        y, shape, scale = aligned(y, self.shape, self.scale)
        safe = jnp.where(_are_positive(y), y, 1)
        density = Gamma(shape, scale).log_prob(1 / safe) - 2 * jnp.log(safe)
        return checked(density, y, _are_positive(y), _are_positive(shape, scale))


@record
class Exponential:
    """The law of a waiting time, whose density is rate exp(-rate y).

    Attributes:
        rate: One over the mean.

    >>> round(float(Exponential(1.0).log_prob(2.0)), 3)
    -2.0
    """

    rate: ArrayLike
    support = (0.0, math.inf)

    def sample(self, key: Array) -> Array:
        """Draw with a JAX random key, once for each entry of the parameters; NaN where they are invalid."""
        (rate,) = aligned(self.rate)
        return jnp.where(_are_positive(rate), jax.random.exponential(key, rate.shape) / rate, jnp.nan)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density of each entry of ``y``: ``-inf`` off the support, NaN if the law is invalid."""
        y, rate = aligned(y, self.rate)
        return checked(jnp.log(rate) - rate * y, y, y >= 0, _are_positive(rate))


@record
class HalfNormal:
    """The law of the size of a normal value whose mean is 0.

    Attributes:
        sd: The standard deviation of that normal value.

    >>> round(float(HalfNormal(1.0).log_prob(0.0)), 3)
    -0.226
    """

    sd: ArrayLike
    support = (0.0, math.inf)

    def sample(self, key: Array) -> Array:
        """Draw with a JAX random key, once for each entry of the parameters; NaN where they are invalid."""
        return jnp.abs(Normal(0, self.sd).sample(key))

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density of each entry of ``y``: ``-inf`` off the support, NaN if the law is invalid."""
        y, sd = aligned(y, self.sd)
        return checked(Normal(0, sd).log_prob(y) + math.log(2), y, y >= 0, _are_positive(sd))


@record
class StudentT:
    """Student's law, with density proportional to (1 + ((y - mean) / scale)^2 / df)^(-(df + 1) / 2).

    Attributes:
        df: The degrees of freedom. 1 gives the Cauchy law, and the tails grow lighter as it rises.
        mean: The centre, which is the mean if ``df`` is above 1.
        scale: The width. The standard deviation is scale sqrt(df / (df - 2)).

    >>> round(float(StudentT(1.0).log_prob(0.0)), 3)
    -1.145
    """

    df: ArrayLike
    mean: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    def sample(self, key: Array) -> Array:
        """Draw with a JAX random key, once for each entry of the parameters; NaN where they are invalid."""
        df, mean, scale = jnp.broadcast_arrays(*aligned(self.df, self.mean, self.scale))
        first, second = jax.random.split(key)
        return Normal(mean, scale / jnp.sqrt(Gamma(df / 2, df / 2).sample(first))).sample(second)

    def log_prob(self, y: ArrayLike) -> Array:
        """The log density of each entry of ``y``; NaN if the law is invalid."""
        y, df, mean, scale = aligned(y, self.df, self.mean, self.scale)
        # The difference of two log gammas would lose every digit when df is large.
        log_width = special.betaln(df / 2, 0.5) + jnp.log(df) / 2 + jnp.log(scale)
        density = -(df + 1) / 2 * jnp.log1p(((y - mean) / scale) ** 2 / df) - log_width
        return jnp.where(_are_positive(df, scale), density, jnp.nan)


def _are_positive(*values: Array) -> Array:
    """Where all of them are positive and finite."""
    stacked = jnp.stack(jnp.broadcast_arrays(*values))
    return ((stacked > 0) & (stacked < jnp.inf)).all(axis=0)
