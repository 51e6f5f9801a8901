"""Each name that we match is held against JAX, so that a renaming fails here and not silently."""

import ast
import pathlib

import jax
import jax.extend.core.primitives
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive

import jaxpf as pf
from jaxpf.tracing import primitives
from jaxpf.tracing.fusion import materialise
from jaxpf.tracing.jaxprs import bind, equations
from jaxpf.tracing.platforms import over_whole_batch
from tests.support import KEY

X = np.arange(1.0, 7.0, dtype=np.float32).reshape(2, 3)

custom_vjp = jax.custom_vjp(lambda x: x)
custom_vjp.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))
custom_vmap = jax.custom_batching.custom_vmap(lambda x: x)
custom_vmap.def_vmap(lambda _, batched, x: (x, batched[0]))

REARRANGING = {
    "broadcast_in_dim": lambda x: lax.broadcast_in_dim(x, (2, 4, 3), (0, 2)),
    "concatenate": lambda x: jnp.concatenate([x, -x], axis=1),
    "reshape": lambda x: lax.reshape(x, (3, 2), dimensions=(1, 0)),
    "rev": lambda x: jnp.flip(x, 1),
    "slice": lambda x: lax.slice(x, (1, 0), (2, 3), (1, 2)),
    "split": lambda x: jnp.split(x, [1], axis=1),
    "squeeze": lambda x: jnp.squeeze(x[:, :1]),
    "stack": lambda x: jnp.stack([x, -x], axis=1),
    "tile": lambda x: jnp.tile(x, (1, 2)),
    "transpose": lambda x: x.T,
    "unstack": lambda x: jnp.unstack(x, axis=1),
}
# What a model would write to get each primitive.
CALLS = [
    *REARRANGING.items(),
    (primitives.BITCAST, lambda x: lax.bitcast_convert_type(x, jnp.int32)),
    (primitives.CAST, lambda x: x.astype(jnp.int32)),
    (primitives.COND, lambda x: lax.cond(x[0, 0] > 0, jnp.sin, jnp.cos, x)),
    (primitives.CUMSUM, jnp.cumsum),
    (primitives.DOT, lambda x: x @ x.T),
    (primitives.ERF_INV, lambda x: jax.random.normal(KEY)),
    (primitives.JIT, jax.jit(lambda x: x + 1)),
    (primitives.RANDOM_BITS, lambda x: jax.random.uniform(KEY)),
    (primitives.RANDOM_FOLD_IN, lambda x: jax.random.fold_in(KEY, 1)),
    (primitives.RANDOM_GAMMA, lambda x: jax.random.gamma(KEY, x)),
    (primitives.RANDOM_SPLIT, lambda x: jax.random.split(KEY)),
    (primitives.RANDOM_UNWRAP, lambda x: jax.random.key_data(KEY)),
    ("debug_callback", lambda x: jax.debug.callback(print, x)),
    ("debug_print", lambda x: jax.debug.print("{}", x)),
    ("remat2", jax.checkpoint(jnp.sin)),
    (primitives.SCAN, lambda x: lax.scan(lambda total, row: (total + row, None), x[0], x)),
    (primitives.SELECT, lambda x: jnp.where(x > 0, x, 0)),
    (primitives.SIGN, jnp.sign),
    (primitives.TAG, lambda x: checkpoint_name(x, "tag")),
    (primitives.WHILE, lambda x: lax.while_loop(lambda x: x.sum() > 0, jnp.log, x)),
    ("custom_jvp_call", jax.nn.relu),
    ("custom_vjp_call", custom_vjp),
    ("custom_vmap_call", custom_vmap),
    ("jaxpf_elementwise", lambda x: over_whole_batch(x, cpu=jnp.sin, accelerator=jnp.sin)),
    ("jaxpf_materialise", materialise),
    ("triangular_solve", lambda x: jax.scipy.linalg.solve_triangular(x[:, :2], x)),
]
JITTED = [
    ("_draw_binomial", lambda x: pf.random.binomial(KEY, x, 0.5)),
    ("_draw_poisson", lambda x: pf.random.poisson(KEY, x)),
    ("_share", lambda x: pf.random.multinomial(KEY, 5, x[0] / 6)),
    (primitives.STOCK_POISSON, lambda x: jax.random.poisson(KEY, x)),
    (primitives.GAMMA_SAMPLER, lambda x: jax.random.gamma(KEY, x)),
    (primitives.GAMMA_SAMPLER, lambda x: pf.random.gamma(KEY, x)),
    (primitives.NORMAL_SAMPLER, lambda x: jax.random.normal(KEY, x.shape)),
    (primitives.WHERE, lambda x: jnp.where(x > 0, jnp.inf, -jnp.inf)),
]


def traced(function):
    return list(equations(jax.make_jaxpr(function)(X)))


def only(name, function):
    (equation,) = (equation for equation in traced(function) if equation.primitive.name == name)
    return equation


@pytest.mark.parametrize(("name", "function"), CALLS, ids=[name for name, _ in CALLS])
def test_a_call_gives_the_primitive_that_we_look_for(name, function):
    assert name in {equation.primitive.name for equation in traced(function)}


@pytest.mark.parametrize(("name", "function"), JITTED, ids=[name for name, _ in JITTED])
def test_a_call_gives_the_jitted_function_that_we_look_for(name, function):
    assert name in map(primitives.jitted_name, traced(function))


@pytest.mark.parametrize("name", primitives.LOG_PRODUCTS)
def test_a_product_with_a_logarithm_is_known_with_its_pole(name):
    function = getattr(jax.scipy.special, name)
    pole = primitives.pole_of(only("custom_jvp_call", lambda x: function(x, x)))
    assert function(1.0, pole) == -np.inf


def test_every_listed_name_exists():
    listed = set()
    for constant, value in vars(primitives).items():
        if constant.isupper():
            listed |= {value} if isinstance(value, str) else set(value)
    exported = [*vars(jax.extend.core.primitives).values(), *vars(lax).values()]
    known = {value.name for value in exported if isinstance(value, Primitive)}
    assert len(listed) > 100
    assert listed - known - primitives.LOG_PRODUCTS.keys() - dict(CALLS).keys() - dict(JITTED).keys() == set()


@pytest.mark.parametrize("name", primitives.REARRANGEMENTS)
def test_numpy_moves_entries_as_the_primitive_does(name):
    equation = only(name, REARRANGING[name])
    rng = np.random.default_rng(0)
    operands = [rng.random(atom.aval.shape, np.float32) for atom in equation.invars]
    moved = primitives.REARRANGEMENTS[name](equation.params, *operands)
    np.testing.assert_array_equal(moved.ravel(), np.concatenate(bind(equation, operands), axis=None))


@pytest.mark.parametrize(
    ("name", "function", "expected"),
    [
        (primitives.CUMSUM, lambda x: lax.cumsum(x, 1, reverse=True), [1, True]),
        (primitives.DOT, lambda x: jnp.einsum("bi,bi->b", x, x), [(((1,), (1,)), ((0,), (0,)))]),
        (primitives.RANDOM_BITS, lambda x: jax.random.bits(KEY, dtype=jnp.uint16), [16]),
        (primitives.RANDOM_GAMMA, lambda x: jax.random.loggamma(KEY, x), [True]),
        (
            primitives.SCAN,
            lambda x: lax.scan(lambda c, row: (c, row), 0, x, reverse=True, unroll=2),
            [2, True, 2],
        ),
        ("reduce_sum", lambda x: x.sum(1), [(1,)]),
        ("reduce_prod", lambda x: x.prod(1), [(1,)]),
        ("reduce_max", lambda x: x.max(1), [(1,)]),
        ("reduce_min", lambda x: x.min(1), [(1,)]),
        ("reduce_and", lambda x: (x > 0).all(1), [(1,)]),
        ("reduce_or", lambda x: (x > 0).any(1), [(1,)]),
    ],
)
def test_parameters_are_read(name, function, expected):
    assert primitives.parameters(only(name, function)) == expected


def test_the_branches_of_a_cond_are_read_and_a_choice_of_platform_is_told_from_it():
    choice = only(primitives.COND, lambda x: lax.switch(x.argmax(), [jnp.sin, jnp.cos, jnp.tan], x))
    assert len(primitives.parameters(choice)[0]) == 3
    assert not primitives.depends_on_platform(choice)
    platform = only(primitives.COND, lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos))
    assert primitives.depends_on_platform(platform)


def test_the_parts_of_loops_are_read():
    def scan(x):
        first, second = x
        return lax.scan(lambda total, row: (total + first * row + second, None), first, x)

    def loop(x):
        first, second = x
        return lax.while_loop(lambda y: y.sum() < x.sum(), lambda y: y * first + second, first)

    equation = only(primitives.SCAN, scan)
    assert primitives.scan_sizes(equation) == (2, 1)
    assert len(primitives.body_of(equation).invars) == 4
    test, test_constants, body, body_constants = primitives.parameters(only(primitives.WHILE, loop))
    assert (test_constants, len(test.invars), body_constants, len(body.invars)) == (1, 2, 2, 3)


@pytest.mark.parametrize(
    ("function", "power"),
    [(jnp.square, 2), (lambda x: x**3, 3), (lambda x: x**2.5, 2.5), (lambda x: x**x, None), (jnp.sin, None)],
)
def test_powers_are_read(function, power):
    assert primitives.fixed_power(traced(function)[-1]) == power


def test_no_module_outside_tracing_reads_a_jaxpr():
    private = {"eqns", "primitive", "invars", "outvars", "jaxpr"}
    root = pathlib.Path(pf.__file__).parent
    readers = {
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in private
    }
    assert "tracing/jaxprs.py" in readers
    assert {reader for reader in readers if not reader.startswith("tracing/")} == set()
