"""The synthetic likelihood (Wood 2010): the normal density of some statistics of the data, the *probes*.

Its mean and covariance come from simulated series. To the engine it is a filter whose particles are those
simulations, and whose whole weight is given at the start. So whatever searches a likelihood can use it.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf import probes as ready
from jaxpf.base.checks import call_traced
from jaxpf.base.compiling import full_precision, model_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.names import FrozenMapping
from jaxpf.base.records import PyTree, length_of, record, rows, static
from jaxpf.checks.failures import simulation_findings
from jaxpf.checks.findings import Case, report
from jaxpf.checks.model import Companions
from jaxpf.engine.feynman_kac import Move, ParticleModel, Start
from jaxpf.engine.invalid import invalid_particles
from jaxpf.filters.methods.bootstrap import Bootstrap, Inputs
from jaxpf.filters.methods.custom import FilterKind
from jaxpf.series.frames import entries
from jaxpf.simulation.simulate import simulate_many
from jaxpf.statespace.model import Model, require_field
from jaxpf.statespace.observations import require_like_data
from jaxpf.tracing.keys import Seed

Probes: TypeAlias = Mapping[str, ready.Probe] | Sequence[ready.Probe] | ready.Probe | None

_USUAL = {"mean": ready.mean, "sd": ready.sd, "autocorrelations": ready.autocorrelations([1, 2, 3])}
# A probe that the others leave less of than this share of its spread is a combination of them.
_COLLINEAR = 1e-4


@dataclasses.dataclass(frozen=True, repr=False)
class Synthetic(FilterKind):
    """The synthetic likelihood, as the ``kind`` of `mle`, `posterior`, `pmmh`, `profile` or a surface.

    It takes the place of a filter, and ``num_particles`` is then the number of simulations for each value.
    The formula is that of `synthetic_log_likelihood`. It follows no states, so other algorithms refuse it.

    Attributes:
        probes: ``{name: probe}``, a list of probes, or one. A probe is a JAX function from the observations
            to a number or an array, like those of `pf.probes`. By default they are the mean, the standard
            deviation and the first three autocorrelations.

    References:
        Price, Drovandi, Lee and Nott (2018), Bayesian synthetic likelihood, Journal of Computational and
        Graphical Statistics 27.

    >>> import jaxpf as pf
    >>> pf.Synthetic([pf.probes.mean, pf.probes.zeros])
    Synthetic(mean, zeros)
    """

    probes: Probes = None
    approximate = True
    _follows_states = False
    _when_impossible = (
        "A probe is the same in every simulation, and the data's differs, so the log-likelihood is -inf."
    )

    def __post_init__(self) -> None:
        given = _USUAL if self.probes is None else [self.probes] if callable(self.probes) else self.probes
        if not isinstance(given, Mapping):
            names = [getattr(probe, "__name__", "") for probe in given]
            names = [
                n if n.isidentifier() and names.count(n) == 1 else f"probe_{i}" for i, n in enumerate(names)
            ]
            given = dict(zip(names, given, strict=True))
        if not given or not all(map(callable, given.values())):
            raise TypeError(f"`probes` must be functions of the observations, not {self.probes!r}.")
        object.__setattr__(self, "probes", FrozenMapping(given))

    def __repr__(self) -> str:
        return f"Synthetic({', '.join(map(str, self.probes))})"  # type: ignore[arg-type]

    def _for_engine(self, plain: Bootstrap, values: PyTree) -> ParticleModel:
        return Simulating(plain.model, plain.timeline, plain.fill_values, values, self)

    def _companions(self, model: Model, values: PyTree) -> Companions:
        sample = require_field(model, "sample_observation", "Simulating probes", "A filter works without it.")
        key = jax.random.key(0, impl="threefry2x32")
        return {
            "sample_observation": lambda params, ctx, x, y: sample(key, x, params, ctx),
            "probes": lambda *_: self._of(values),
        }

    def _explain_invalid(self, seed: Seed, case: Case, count: int) -> str:
        probes = checked_probes(seed, case, self, count)
        fixed = [name for name, values in probes.items() if not np.ptp(values[1:])]
        cause = f"{fixed} are the same in every simulation" if fixed else "one is a combination of others"
        return f"The probes have no normal density, since {cause}. Leave such probes out."

    def _of(self, y: PyTree) -> dict[str, Array]:
        assert isinstance(self.probes, Mapping)
        y = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), y)
        found = {name: call_traced(f"The probe {name!r}", probe, y) for name, probe in self.probes.items()}
        return {name: jnp.asarray(value, float) for name, value in found.items()}


@record
class Simulating(Bootstrap):
    """`Synthetic` in the engine's form."""

    values: PyTree
    kind: Synthetic = static()

    def start(self, seed: Seed, params: PyTree, num_particles: int) -> Start:
        """Give every particle the synthetic likelihood as its weight."""
        case = Case(self.model, params, self.timeline, self.values)
        value = score(_probed(seed, case, self.kind, num_particles)[0])
        return super().start(seed, params, num_particles)._replace(log_weights=jnp.full(num_particles, value))

    def move(self, seed: Seed, particles: PyTree, params: PyTree, inputs: Inputs) -> Move:
        """Nothing is left to do."""
        return Move(particles, jnp.zeros(length_of(particles)), False)


@model_jit("kind", "count")
@full_precision
def _probed(seed: Seed, case: Case, kind: Synthetic, count: int) -> tuple[dict[str, Array], PyTree]:
    """The probes of the data and then of each simulation, along one axis; and a simulation that failed."""
    model, params, timeline, values = case
    initial, states, drawn = simulate_many(seed, model, params, timeline, count)
    require_like_data(rows(drawn, (0, 0)), rows(values, 0))
    is_real = jnp.arange(length_of(values)) < (jnp.inf if timeline.stop is None else timeline.stop)

    def like_data(y: Array, real: Array) -> Array:
        is_missing = jnp.isnan(real) | ~jnp.expand_dims(is_real, range(1, real.ndim))
        series = jnp.concatenate([real[None].astype(float), y.swapaxes(0, 1).astype(float)])
        return jnp.where(is_missing[None], jnp.nan, series)

    # A ready-made probe would take a NaN of the model's for a missing value.
    failed = (jax.vmap(invalid_particles)(drawn) & is_real[:, None]).any(axis=0)
    probes = jax.vmap(kind._of)(jax.tree.map(like_data, drawn, values))
    worst = rows(initial, failed.argmax()), *rows((states, drawn), (slice(None), failed.argmax()))
    return jax.tree.map(lambda leaf: jnp.where(failed.any(), jnp.nan, leaf), probes), worst


def checked_probes(seed: Seed, case: Case, kind: Synthetic, count: int) -> dict[str, np.ndarray]:
    """Each scalar probe, of the data and then of the simulations. A NaN is an error that gives its cause."""
    probes, (initial, states, drawn) = _probed(seed, case, kind, count)
    report(simulation_findings(case._replace(values=drawn), initial, states, float(case.timeline.start.t)))
    found = entries(probes, "probe")
    for name, values in found.items():
        if (bad := ~np.isfinite(values)).any():
            subject = "the data" if bad[0] else f"{bad.sum()} simulations"
            raise ModelError(
                f"The probe {name!r} is not finite for {subject}. A probe must cope with any series that the "
                "model can give, and with NaN for a missing value."
            )
    return found


def score(probes: PyTree) -> Array:
    """The normal log density of the probes' first row, under the mean and covariance of the others."""
    table = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(probes)])
    count, size = len(table) - 1, table.shape[1]
    if count < size + 3:
        raise ValueError(
            f"The covariance of {size} probes needs at least {size + 3} simulations, not {count}."
        )
    # Differences from one simulation leave exact zeros where a probe is constant.
    table -= table[1:2]
    table -= table[1:].mean(axis=0, keepdims=True)
    sds = table[1:].std(axis=0, ddof=1)
    table /= sds[None]

    def take_out(rest: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        """A step of Gram and Schmidt's, which loses half as many digits as the covariance would."""
        pivot = jnp.sqrt(jnp.sum(rest[1:, index] ** 2) / (count - 1))
        column = rest[:, index] / pivot
        shares = jnp.sum(column[1:, None] * rest[1:], axis=0) / (count - 1)
        return rest - jnp.outer(column, shares), (column[0], pivot)

    gaps, pivots = jax.lax.scan(take_out, table, jnp.arange(size))[1]
    value = -jnp.sum(gaps**2 + math.log(2 * math.pi)) / 2 - jnp.log(pivots * sds).sum()
    # Where no simulation differs from the others, as when all die out, data that do differ are impossible.
    is_impossible = ((sds == 0) & jnp.isinf(table[0])).any()
    return jnp.where(is_impossible, -jnp.inf, jnp.where((pivots > _COLLINEAR).all(), value, jnp.nan))
