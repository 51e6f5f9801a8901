"""The axis of places, which leads every array of a state and of an observation."""

import jax

from jaxpf.base.checks import layout
from jaxpf.base.columns import one_particle
from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, describe


def count_places(particles: PyTree, y: PyTree, needed_by: str) -> int:
    """Its length, or an error if there is no such axis."""
    x, y = one_particle(particles), layout(y)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves((x, y))}
    if len(lengths) > 1 or lengths == {()}:
        raise ModelError(
            f"{needed_by} needs a leading axis of places on every array of the state and the observation. "
            f"They are {describe(x)} and {describe(y)}. A panel of places becomes one series by "
            "side_by_side()."
        )
    return int(lengths.pop()[0])
