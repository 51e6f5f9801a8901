"""Starting points that are drawn from a box."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf.base.compiling import model_jit
from jaxpf.base.errors import ModelError, option
from jaxpf.base.names import named, require_one_array, suggestion, updated, with_absent
from jaxpf.base.records import PyTree
from jaxpf.inference.target import Target
from jaxpf.statespace.constraints import Bounds, Simplex, SimplexRows, positive
from jaxpf.statespace.panels.each import Each, is_each, of_unit
from jaxpf.tracing.keys import Purpose, Seed, seed_for, stock_keys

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
            require_one_array(target.params, name, option("box"))
        if rule is None:
            raise ModelError(f"The box names {name!r}, which is not free. {suggestion(name, constraints)}")
        # Shares are drawn one by one, and only their ratios count.
        allowed = positive if isinstance(rule, Simplex | SimplexRows) else rule
        if not isinstance(allowed, Bounds):
            raise ValueError(
                f"A box cannot draw {name!r}, since entries drawn one by one need not be {rule}. "
                "Leave it out: every search then starts from its value in `params`."
            )
        if (lower < allowed.lower).any() or (upper > allowed.upper).any():
            raise ValueError(f"The box for {name!r} reaches outside its constraint, {rule}.")
        if lower.shape not in ((), shape := np.shape(of_unit(entries[name], 0))):
            raise ValueError(f"The box for {name!r} has shape {lower.shape}, and the parameter {shape}.")
    return np.asarray(_draw(seed_for(root, Purpose.START), target, box, count=count))


@model_jit("count")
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
