"""Parameters in classes of the user's own."""

import dataclasses
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.base.names import named, updated
from jaxpf.filters.problem import make_problem
from jaxpf.inference.checkpoints import Checkpoints, Invocation, Run
from jaxpf.inference.target import make_target
from jaxpf.statespace.transform import free_names, make_transform
from tests.support import KEY, observed_directly

pytestmark = pytest.mark.usefixtures("quick_compiling")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Registered:
    mean: float
    sd: float
    label: str = dataclasses.field(default="normal", metadata={"static": True})
    gain: float = dataclasses.field(default=2.0, metadata={"static": True})


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(init=False)
class Module:
    """As Equinox makes them: any ``__init__``, which unflattening goes round."""

    noise: Registered
    shift: float
    link: Callable

    def __init__(self, sd):
        vars(self).update(noise=Registered(0.0, sd), shift=1.0, link=jnp.negative)

    def tree_flatten_with_keys(self):
        return [
            (jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in ("noise", "shift")
        ], self.link

    @classmethod
    def tree_unflatten(cls, link, children):
        module = object.__new__(cls)
        vars(module).update(noise=children[0], shift=children[1], link=link)
        return module


@jax.tree_util.register_pytree_node_class
class Keyless:
    def __init__(self, mean, sd, label="normal"):
        vars(self).update(mean=mean, sd=sd, label=label)

    def tree_flatten(self):
        return (self.sd, self.mean), self.label

    @classmethod
    def tree_unflatten(cls, label, children):
        return cls(children[1], children[0], label)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass
class KeylessDataclass(Keyless):
    mean: float
    sd: float
    label: str = "normal"


@chex.dataclass
class Mappable:
    mean: float
    sd: float


YS = np.random.default_rng(0).normal(3, 2, 30)


def nested_density(y, params):
    return norm.logpdf(y, params.link(params.shift) + params.noise.gain * params.noise.mean, params.noise.sd)


NESTED = observed_directly(nested_density, {"noise.sd": pf.positive})


@pytest.mark.parametrize("kind", [Registered, Keyless, KeylessDataclass, Mappable])
def test_each_field_gets_its_own_constraint(kind):
    # One object in both fields, so that they cannot be told apart by their values.
    one = np.float32(1)
    params = kind(mean=one, sd=one)
    transform = make_transform({"sd": pf.positive}, params, free_names(None, params, params))
    moved = transform.constrain(jnp.array([-1.0, -2.0]), params)
    assert transform.labels == ["sd", "mean"]
    assert jax.tree.structure(moved) == jax.tree.structure(params)
    assert (moved.sd, moved.mean) == pytest.approx((np.exp(-1), -2))


def test_a_plain_class_is_one_parameter_until_a_part_is_named():
    params = Keyless(np.float32(1), np.float32(2))
    assert make_transform({}, params, free_names(None, params, params)).names == ("params",)
    moved = make_transform({"params": pf.positive}, params, ["sd"]).constrain(jnp.zeros(1), params)
    assert (moved.mean, moved.sd) == (1, 1)


def test_dots_reach_inside_unless_a_key_has_them():
    params = {"S": 1, "S.0": 2, "layers": [Registered(3, 4)]}
    changed = updated(params, {"S.0": 5, "layers.0.sd": 6, "layers.0.mean": 7})
    assert changed == {"S": 1, "S.0": 5, "layers": [Registered(7, 6)]}
    assert named(params)["layers.0.sd"] == 4


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (NESTED, {"free": ["link"]}, "'link'.*static field"),
        (NESTED, {"free": ["noise.gain"]}, "'noise.gain'.*static field"),
        (NESTED, {"free": ["noise.men"]}, "Did you mean 'noise.mean'"),
        (NESTED, {"box": {"noise": (1, 2)}}, "`box` names 'noise'.*noise.mean"),
        (
            NESTED.replace(constraints=dict.fromkeys(["noise", "noise.sd"], pf.positive)),
            {},
            "two constraints",
        ),
    ],
)
def test_a_wrong_name_is_explained(model, options, cause):
    with pytest.raises(ValueError, match=cause):
        pf.mle(KEY, model, Module(1.0), YS, 2, **options)


@pytest.mark.slow
def test_a_nested_module_is_fitted():
    fit = pf.mle(KEY, NESTED, Module(1.0), YS, 2, free=["noise"], quasi_random=False)
    table = fit.to_dataframe().loc[["noise.mean", "noise.sd"]]
    errors = YS.std() / np.sqrt([4 * len(YS), 2 * len(YS)])
    assert (np.abs(table["estimate"] - [(YS.mean() + 1) / 2, YS.std()]) < 0.1 * errors).all()
    assert (fit.params.shift, fit.params.link, fit.params.noise.label) == (1, jnp.negative, "normal")


@pytest.mark.slow
def test_a_checkpoint_notices_another_static_field(tmp_path):
    def checkpoints(params):
        target = make_target("mle", KEY, make_problem(NESTED, YS, 2, pf.Filter()), params, None)
        return Checkpoints(tmp_path / "run.zip", 0, "mle", Invocation(KEY, target, {}))

    params = Module(2.0)
    first = checkpoints(params)
    first.save(Run(None, None, 1))
    assert first.load(None, None, 1).done == 1
    params.link = jnp.exp
    with pytest.raises(pf.CheckpointError, match="another model"):
        checkpoints(params).load(None, None, 1)


@pytest.mark.slow
def test_a_class_without_keys_is_fitted_by_name():
    model = observed_directly(lambda y, params: norm.logpdf(y, params.mean, params.sd), {"sd": pf.positive})
    table = pf.mle(KEY, model, Keyless(0.0, 1.0), YS, 2).to_dataframe().loc[["mean", "sd"]]
    errors = YS.std() / np.sqrt([len(YS), 2 * len(YS)])
    assert (np.abs(table["estimate"] - [YS.mean(), YS.std()]) < 0.1 * errors).all()
