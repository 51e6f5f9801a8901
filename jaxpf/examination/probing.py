"""Criticising a model by statistics of its simulations, and the likelihood that those statistics have."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxpf.base.checks import require_concrete, require_count
from jaxpf.base.records import PyTree, record
from jaxpf.filters.methods.synthetic import Probes, Synthetic, checked_probes
from jaxpf.filters.options import Filter
from jaxpf.filters.particle_filter import log_likelihood
from jaxpf.filters.problem import Problem, check_problem, make_problem, unit_run
from jaxpf.series import frames
from jaxpf.series.panel import Panel
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.panels.by_member import gather
from jaxpf.tracing.keys import as_key, root_seed


@record
class Probed:
    """Statistics of the data beside those of simulations, as `probe` returns them.

    Attributes:
        p_value: The test of all the probes together: the share of the series, the data's among them, whose
            Mahalanobis distance from the mean is at least the data's. A small one speaks against the model.
        p_values: For each probe, twice the share of the series in the data's tail. Of many, some are small
            by chance.
        observed: Each probe's value for the data.
        simulated: Each probe's value for each simulation.
    """

    p_value: float
    p_values: dict[str, float]
    observed: dict[str, float]
    simulated: dict[str, np.ndarray]

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table by probe: the data's value, the simulations' quantiles, and the p-value."""
        levels, values = (0.025, 0.5, 0.975), list(self.simulated.values())
        columns: PyTree = {"observed": list(self.observed.values()), "p_value": list(self.p_values.values())}
        columns |= {f"simulated_q{level}": np.quantile(values, level, axis=1) for level in levels}
        return frames.table(columns, {"probe": list(self.observed)})

    def __repr__(self) -> str:
        worst = min(self.p_values, key=self.p_values.__getitem__)
        return f"Probed(p_value={self.p_value:.3g}, least for {worst!r}: {self.p_values[worst]:.3g})"


def probe(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_simulations: int = 1000,
    *,
    probes: Probes = None,
) -> Any:
    """Set statistics of the data beside their distribution under the model, to see what it gets wrong.

    The model is simulated at the data's times, and the data's missing values are removed from each
    simulation. The p-values are those of Monte Carlo tests, and are exact if the parameters were not fitted
    to these data. With fitted ones they are too large. `pf.plot.probes` draws the result.

    Args:
        key, params, data: As in `particle_filter`.
        model: A `Model` with a ``sample_observation``.
        num_simulations: How many series to simulate. No p-value can be below 1 / (num_simulations + 1).
        probes: As in `Synthetic`: ``{name: function of the observations}``, such as those of `pf.probes`.

    Returns:
        A `Probed`; for a panel, a `ByMember` of them.

    References:
        Kendall and others (1999), Why do populations cycle? A synthesis of statistical and mechanistic
        modeling approaches, Ecology 80.

    >>> import jax, jaxpf as pf
    >>> trend = jax.numpy.arange(30.0)
    >>> pf.probe(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, trend).p_value < 0.01
    True
    """
    kind, count = Synthetic(probes), require_count(num_simulations, "num_simulations", 2)
    problem = make_problem(require_model(model), data, count, Filter(kind=kind))
    require_concrete("probe", key := as_key(key), problem, params)
    check_problem(problem, params := problem.complete(params))

    def of_series(key: Array, problem: Problem, params: PyTree) -> Probed:
        return _compared(checked_probes(root_seed(key), problem.case(params), kind, count))

    if isinstance(data, Panel):
        return gather(data, lambda number, _: of_series(*unit_run(key, problem, params, number)))
    return of_series(key, problem, params)


def _compared(probes: dict[str, np.ndarray]) -> Probed:
    """The data count as one of the series, which makes the tests exact."""
    table = np.array(list(probes.values()), float)
    tails = np.minimum((table <= table[:, :1]).mean(axis=1), (table >= table[:, :1]).mean(axis=1))
    centred = table - table.mean(axis=1, keepdims=True)
    scaled = centred / np.where(np.ptp(table, axis=1) > 0, table.std(axis=1), math.inf)[:, None]
    distances = np.sum(scaled * (np.linalg.pinv(scaled @ scaled.T, 1e-10) @ scaled), axis=0)
    return Probed(
        float(np.mean(distances >= distances[0] * (1 - 1e-9))),
        dict(zip(probes, np.minimum(2 * tails, 1).tolist(), strict=True)),
        {name: float(values[0]) for name, values in probes.items()},
        {name: values[1:] for name, values in probes.items()},
    )


def synthetic_log_likelihood(
    key: Array,
    model: Model,
    params: PyTree,
    data: PyTree,
    num_simulations: int = 1000,
    *,
    probes: Probes = None,
) -> Array:
    """The log density of some statistics of the data, under a normal law fitted to those of simulations.

    With s the probes of the data, and m and S their mean and covariance over the simulations, it is

        -(s - m)' inv(S) (s - m) / 2 - log det(2 pi S) / 2.

    It needs no filter, so it suits chaotic models, and those that are meant to match only some features of
    the data. It is not on the scale of the data's log-likelihood. It composes with ``jit`` and ``vmap``. To
    fit by it, give `mle` or `posterior` a `Synthetic` as ``kind``.

    Args:
        key, model, params, data, probes: As in `probe`. The probes should be about normal.
        num_simulations: How many series to simulate. It should be many times the number of probes.

    Returns:
        A scalar; for a panel, the units' sum. It is ``-inf`` if a probe is the same in every simulation, and
        the data's differs. Any other singular covariance is an error, or under ``jit`` NaN.

    References:
        Wood (2010), Statistical inference for noisy nonlinear ecological dynamic systems, Nature 466.

    >>> import jax, jaxpf as pf
    >>> problem = jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, [1.0], 100_000
    >>> round(float(pf.synthetic_log_likelihood(*problem, probes=pf.probes.mean)), 1)
    -1.5
    """
    count = require_count(num_simulations, "num_simulations")
    return log_likelihood(key, require_model(model), params, data, count, kind=Synthetic(probes))
