"""Where a batch of searches starts, and how their ends compare."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf.base.compiling import tuned_jit
from jaxpf.base.errors import ModelError
from jaxpf.base.names import named, require_one_array, suggestion, updated, with_absent
from jaxpf.base.records import PyTree, rows
from jaxpf.engine.keys import Purpose, Seed, seed_for, stock_keys
from jaxpf.engine.summaries import pool_replicates
from jaxpf.filters.batches import over_batch
from jaxpf.inference.target import Target
from jaxpf.statespace.constraints import Bounds, Simplex, SimplexRows, positive
from jaxpf.statespace.panels.each import Each, is_each, of_unit

Box = Mapping[str, tuple[ArrayLike, ArrayLike]]
CheckedBox = dict[str, tuple[np.ndarray, np.ndarray]]

# A draw on the very edge of a constraint would be infinite on the unconstrained scale.
_MARGIN = 1e-4


def as_box(box: Box) -> CheckedBox:
    """Each name's lower and upper bounds, checked."""
    if not isinstance(box, Mapping):
        raise TypeError(f"`box` must be a dict such as {{'beta': (5, 80)}}, not {box!r}.")
    bounds = {}
    for name, pair in box.items():
        if not (hasattr(pair, "__len__") and len(pair) == 2):
            raise ValueError(f"The box for {name!r} must be a pair (lower, upper), not {pair!r}.")
        lower, upper = np.broadcast_arrays(*(np.asarray(bound, float) for bound in pair))
        if not (np.isfinite([lower, upper]).all() and (lower < upper).all()):
            raise ValueError(f"The box for {name!r} needs finite bounds with lower < upper, not {pair!r}.")
        bounds[name] = lower, upper
    return bounds


def with_box_names(params: PyTree, box: CheckedBox | None) -> PyTree:
    """The parameters, with the middle of the box for those that only the box gives."""
    if not box:
        return params
    return with_absent(params, {name: (lower + upper) / 2 for name, (lower, upper) in box.items()})


def draw_starts(root: Seed, target: Target, box: CheckedBox, count: int) -> np.ndarray:
    """Points that are uniform in the box on the natural scale, and as given outside it."""
    constraints = {name: block.constraint for block in target.transform.blocks for name in block.names}
    entries = named(target.params)
    for name, (lower, upper) in box.items():
        rule = next((rule for free, rule in constraints.items() if entries.holds(free, name)), None)
        if name in entries and not is_each(entries[name]):
            require_one_array(target.params, name, "`box`")
        if rule is None:
            raise ModelError(f"`box` names {name!r}, which is not free. {suggestion(name, constraints)}")
        # Shares are drawn one by one, and only their ratios count.
        allowed = positive if isinstance(rule, Simplex | SimplexRows) else rule
        if not isinstance(allowed, Bounds):
            raise ValueError(
                f"`box` cannot draw {name!r}, since entries drawn one by one need not be {rule}. Leave it "
                "out of `box`: every search then starts from its value in `params`."
            )
        if (lower < allowed.lower).any() or (upper > allowed.upper).any():
            raise ValueError(f"The box for {name!r} reaches outside its constraint, {rule}.")
        if lower.shape not in ((), shape := np.shape(of_unit(entries[name], 0))):
            raise ValueError(f"The box for {name!r} has shape {lower.shape}, and the parameter {shape}.")
    return np.asarray(_draw(seed_for(root, Purpose.START), target, box, count=count))


@functools.partial(jax.jit, static_argnames="count")
def _draw(seed: Seed, target: Target, box: CheckedBox, *, count: int) -> Array:
    def one(key: Array) -> Array:
        drawn = {}
        for number, (name, bounds) in enumerate(box.items()):
            given = named(target.params)[name]
            shape = jnp.shape(given.side_by_side() if isinstance(given, Each) else given)
            lower, upper = (jnp.broadcast_to(bound, shape) for bound in bounds)
            share = jax.random.uniform(jax.random.fold_in(key, number), shape, float, _MARGIN, 1 - _MARGIN)
            values = lower + share * (upper - lower)
            drawn[name] = Each(dict(zip(given, values, strict=True))) if isinstance(given, Each) else values
        return target.transform.unconstrain(updated(target.params, drawn))

    return jax.vmap(one)(stock_keys(seed, jnp.arange(count)))


def replicate_at(root: Seed, target: Target, points: np.ndarray, held: PyTree, replicates: int) -> PyTree:
    """The log of the mean likelihood of independent filters at each point, and its standard error."""
    places = np.repeat(np.arange(len(points)), replicates)
    batch = np.arange(len(places)), *rows(jax.device_get((points, held)), places)
    values = over_batch(_filters_at, (root, target), batch, target.problem, target.params)
    return jax.device_get(pool_replicates(values.reshape(len(points), replicates, -1), True))


@tuned_jit()
def _filters_at(root: Seed, target: Target, batch: PyTree) -> Array:
    def one(number: Array, point: Array, held: PyTree) -> Array:
        params = target.transform.constrain(point, target.with_params(held).params)
        return target.problem.evaluate(seed_for(root, Purpose.OBSERVE, number), params)[0]

    return target.map(one, *batch)


def ranking(log_likelihoods: np.ndarray) -> np.ndarray:
    """The order from best to worst along the last axis, failures last."""
    return np.argsort(-log_likelihoods, axis=-1, kind="stable")
