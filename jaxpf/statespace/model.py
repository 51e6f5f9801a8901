"""A state-space model: a few pure functions, each written for one particle."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import require_count
from jaxpf.base.errors import ModelError
from jaxpf.base.names import FrozenMapping
from jaxpf.base.programs import handle_of, static_model
from jaxpf.base.records import PyTree, record, structure
from jaxpf.series.grid import Accumulators, as_accumulators
from jaxpf.statespace.constraints import Constraint
from jaxpf.tracing.prints import Silenced

MAIN_FUNCTIONS = ("initial", "transition", "log_observation")
FUNCTIONS = (*MAIN_FUNCTIONS, "sample_observation", "log_transition", "log_initial")


@record
class Context:
    """When a model's function is being called: its ``ctx`` argument.

    Attributes:
        t: The start of this step; the observation's time in the observation functions.
        dt: The length of this step; of the whole interval in the observation functions.
        index: The number of the coming observation, from 0.
        covariates: Each covariate's value at ``t``.
        t_remainder: What rounding ``t`` to the working precision dropped.
    """

    t: Array
    dt: Array
    index: Array
    covariates: dict[str, Array]
    t_remainder: Array

    def phase(self, period: float = 1.0) -> Array:
        """``t`` modulo a period, in full precision even when ``t`` is a year or a Unix time.

        Args:
            period: The length of a cycle, in the series' unit of time. It is a number, not a parameter.

        Returns:
            The time since the cycle began, from 0 up to ``period``.

        >>> ctx = Context(t=jnp.float32(1950.25), dt=1.0, index=0, covariates={}, t_remainder=0.0)
        >>> float(ctx.phase())
        0.25
        """
        rounded = np.asarray(period, self.t.dtype)
        within = jnp.fmod(self.t, rounded)
        cycles = (self.t - within) / rounded
        return jnp.mod(within + (self.t_remainder - cycles * (period - float(rounded))), rounded)


@static_model
@dataclasses.dataclass(frozen=True, repr=False)
class Model:
    """A state-space model, as a few pure functions that are each written for one particle.

    The hidden state is a Markov process, and an observation depends only on the state at its time::

        x_0 ~ initial,  x_n ~ transition(x_(n-1)),  log p(y_n | x_n) = log_observation(y_n, x_n)

    States and parameters are any pytrees. The first three functions are enough to filter and to fit. A
    method that needs another says so. Each also gets a `Context`, with the time and the covariates.

    Attributes:
        initial: ``(key, params, ctx) -> x``, the state at ``t0``. It is not observed.
        transition: ``(key, x, params, ctx) -> x``.
        log_observation: ``(y, x, params, ctx) -> scalar``, or one term a component, shaped like ``y``.
        sample_observation: ``(key, x, params, ctx) -> y``, for simulation.
        log_transition: ``(x_next, x, params, ctx) -> scalar``.
        log_initial: ``(x, params, ctx) -> scalar``.
        constraints: ``{name: constraint}``, for fitting. A tuple of names shares a `simplex`; a
            matrix under one sums to 1 in each row, or as a whole, as its starting value does.
        max_dt: The longest sub-step. ``transition`` is then one step of length ``ctx.dt``.
        accumulators: State entries set to zero at the start of each observation interval. A dict
            gives each a schedule instead: `every`, a list of times, or None for each interval.
        defaults: Values for parameters that the caller leaves out.
        chunk_size: How many particles take a transition at once, to bound its temporary memory.

    >>> import jax, jax.numpy as jnp, jaxpf as pf
    >>> model = pf.Model(
    ...     initial=lambda key, params, ctx: jnp.zeros(()),
    ...     transition=lambda key, x, params, ctx: params["phi"] * x + jax.random.normal(key),
    ...     log_observation=lambda y, x, params, ctx: jax.scipy.stats.norm.logpdf(y, x),
    ...     constraints={"phi": pf.interval(-1, 1)},
    ... )
    >>> model
    Model(initial, transition, log_observation, constraints={'phi': interval(-1, 1)})
    """

    initial: Callable[[Array, PyTree, Context], PyTree]
    transition: Callable[[Array, PyTree, PyTree, Context], PyTree]
    log_observation: Callable[[PyTree, PyTree, PyTree, Context], PyTree]
    sample_observation: Callable[[Array, PyTree, PyTree, Context], PyTree] | None = None
    log_transition: Callable[[PyTree, PyTree, PyTree, Context], Array] | None = None
    log_initial: Callable[[PyTree, PyTree, Context], Array] | None = None
    constraints: Mapping[Any, Constraint] = dataclasses.field(default_factory=dict)
    max_dt: float | None = None
    accumulators: Accumulators = ()
    defaults: Mapping[str, float] = dataclasses.field(default_factory=dict)
    chunk_size: int | None = None

    def __post_init__(self) -> None:
        for name in FUNCTIONS:
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in MAIN_FUNCTIONS):
                raise TypeError(f"`{name}` must be a function, not {function!r}.")
        if self.max_dt is not None and not 0 < self.max_dt < math.inf:
            raise ValueError(f"`max_dt` must be a positive number, not {self.max_dt}.")
        vars(self).update(
            constraints=checked_constraints(self.constraints or {}),
            max_dt=None if self.max_dt is None else float(self.max_dt),
            accumulators=as_accumulators(self.accumulators),
            chunk_size=None if self.chunk_size is None else require_count(self.chunk_size, "chunk_size"),
            defaults=FrozenMapping({name: float(value) for name, value in self.defaults.items()}),
        )

    def __repr__(self) -> str:
        functions = [name for name in FUNCTIONS if getattr(self, name) is not None]
        others = (field.name for field in dataclasses.fields(self) if field.name not in FUNCTIONS)
        settings = [f"{name}={getattr(self, name)}" for name in others if getattr(self, name)]
        return f"Model({', '.join(functions + settings)})"

    @classmethod
    def from_distributions(
        cls,
        initial: Callable[[PyTree, Context], PyTree],
        transition: Callable[[PyTree, PyTree, Context], PyTree],
        observation: Callable[[PyTree, PyTree, Context], PyTree],
        **settings: Any,
    ) -> "Model":
        """Build a model with every sampler and density, from three functions that return distributions.

        A distribution is any object with ``sample`` and ``log_prob``, such as those of `pf.random`,
        NumPyro or Distrax, or a dict of them.

        Args:
            initial: ``(params, ctx)`` to the law of the state at ``t0``.
            transition: ``(x, params, ctx)`` to that of the next state.
            observation: ``(x, params, ctx)`` to that of the observation.
            **settings: Other fields of `Model`, such as ``constraints``.

        Returns:
            A `Model`.

        >>> import jaxpf as pf
        >>> counts = pf.Model.from_distributions(
        ...     initial=lambda params, ctx: pf.random.Normal(0, 1),
        ...     transition=lambda x, params, ctx: pf.random.Normal(params["phi"] * x, 1),
        ...     observation=lambda x, params, ctx: pf.random.Poisson(jnp.exp(x)),
        ... )
        """
        return cls(
            initial=DrawFrom(initial),
            transition=DrawFrom(transition),
            log_observation=LogDensityOf(observation, by_component=True),
            sample_observation=DrawFrom(observation),
            log_transition=LogDensityOf(transition),
            log_initial=LogDensityOf(initial),
            **settings,
        )

    def replace(self, **changes: Any) -> "Model":
        """Make a copy with some fields changed, which is checked as a new model is.

        Args:
            **changes: New values, by the fields' names.

        Returns:
            A new `Model`. This one is unchanged.

        >>> import jaxpf as pf
        >>> pf.models.ar1().replace(defaults={"phi": 0.9}).defaults
        {'phi': 0.9}
        """
        return dataclasses.replace(self, **changes)


def silenced(model: Model) -> Model:
    """A copy of the model without its calls of `jax.debug`, for a check that is no part of the user's run."""
    present = (name for name in FUNCTIONS if getattr(model, name) is not None)
    quiet = model.replace(**{name: Silenced(getattr(model, name)) for name in present})
    return handle_of(quiet, owner=model).model


def constrained_names(key: str | tuple[str, ...]) -> tuple[str, ...]:
    """The names that a key of `Model.constraints` covers."""
    return key if isinstance(key, tuple) else (key,)


def require_model(model: object) -> Model:
    """Refuse anything but a `Model`."""
    if not isinstance(model, Model):
        hint = " Ready-made models are functions: call it, as in pf.models.ar1()." if callable(model) else ""
        raise TypeError(f"Expected a pf.Model, not {type(model).__name__}.{hint}")
    return model


def require_field(model: Model, field: str, needed_by: str, alternative: str) -> Callable[..., PyTree]:
    """One of the model's optional functions, or an error that says what else would work."""
    function: Callable[..., PyTree] | None = getattr(model, field)
    if function is None:
        raise ModelError(f"{needed_by} needs the model's `{field}`, which it lacks. {alternative}")
    return function


def checked_constraints(constraints: Mapping[Any, Constraint]) -> FrozenMapping[Any, Constraint]:
    """Refuse what is not a constraint, and a name with two."""
    seen: set[str] = set()
    for key, constraint in constraints.items():
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"The constraint on {key!r} must be pf.positive, pf.unit_interval, pf.interval(a, b), "
                f"pf.simplex or pf.positive_definite, not {constraint!r}."
            )
        for name in constrained_names(key):
            if name in seen:
                raise ValueError(f"The parameter {name!r} has two constraints.")
            seen.add(name)
    return FrozenMapping(constraints)


@dataclasses.dataclass(frozen=True)
class DrawFrom:
    """``(key, *arguments) -> value``, drawn from ``law(*arguments)``."""

    law: Callable[..., PyTree]

    def __call__(self, key: Array, *arguments: PyTree) -> PyTree:
        laws, layout = jax.tree.flatten(_checked(self.law(*arguments)), is_leaf=is_distribution)
        keys = [key] if len(laws) == 1 else jax.random.split(key, len(laws))
        return jax.tree.unflatten(
            layout, [sample_of(law, part) for law, part in zip(laws, keys, strict=True)]
        )


@dataclasses.dataclass(frozen=True)
class LogDensityOf:
    """``(value, *arguments) -> log density`` under ``law(*arguments)``."""

    law: Callable[..., PyTree]
    by_component: bool = False
    """Whether to keep one term for each component, so that missing ones can be dropped."""

    def __call__(self, value: PyTree, *arguments: PyTree) -> PyTree:
        laws = _checked(self.law(*arguments))
        terms = jax.tree.map(lambda law, part: law.log_prob(part), laws, value, is_leaf=is_distribution)
        if self.by_component and structure(terms) == structure(value):
            pairs = list(zip(jax.tree.leaves(terms), jax.tree.leaves(value), strict=True))
            # Terms that outnumber their components come from a wrong shape, which the caller reports.
            if all(jnp.ndim(term) >= jnp.ndim(part) for term, part in pairs):
                return terms
        return sum(jnp.sum(term) for term in jax.tree.leaves(terms))


def is_distribution(node: object) -> bool:
    """Whether it has the two methods that a distribution needs."""
    return hasattr(node, "sample") and hasattr(node, "log_prob")


def _checked(laws: PyTree) -> PyTree:
    leaves = jax.tree.leaves(laws, is_leaf=is_distribution)
    if not leaves or not all(map(is_distribution, leaves)):
        raise TypeError(f"expected an object with `sample` and `log_prob`, or a dict of them, not {laws!r}")
    return laws


def sample_of(law: PyTree, key: Array) -> PyTree:
    """One draw from a distribution of any library."""
    # Distrax and TensorFlow Probability call the key `seed`, and do not take it first.
    return law.sample(seed=key) if "seed" in inspect.signature(law.sample).parameters else law.sample(key)
