import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxpf as pf
from tests.support import KEY, assert_mean, assert_unbiased, replicate, slow


def build(compartments, flows, **options):
    return pf.compartment_model(
        compartments, flows, lambda x, params, ctx: pf.random.Normal(0, 1), **{"max_dt": 0.25} | options
    )


def final_states(model, params=None, length=1, size=20_000):
    particles = pf.particle_filter(KEY, model, params or {}, np.full(length, np.nan), size).particles
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), particles)


@pytest.mark.parametrize("kind", ["binomial", slow("diffusion")])
def test_competing_exits_and_arrivals(kind):
    flows = [
        pf.Flow("A", "B", 0.6, count="moved"),
        pf.Flow("A", None, "mu"),
        pf.Flow(None, "C", lambda x, p, ctx: 50.0),
    ]
    x = final_states(build({"A": 1000, "B": "start", "C": 0}, flows, kind=kind), {"mu": 0.2, "start": 7})
    staying = np.exp(-0.8)
    assert_mean(x["A"], 1000 * staying)
    assert_mean(x["moved"], 750 * (1 - staying))
    np.testing.assert_allclose(x["B"], 7 + x["moved"], rtol=1e-5)
    assert_mean(x["C"], 50)
    assert_mean((x["C"] - 50) ** 2, 50)
    if kind == "binomial":
        assert_mean((x["A"] - 1000 * staying) ** 2, 1000 * staying * (1 - staying))


@pytest.mark.slow
def test_diffusion_has_the_binomial_variance():
    x = final_states(build({"A": 1000}, [pf.Flow("A", None, 1.0)], kind="diffusion"))
    assert_mean((x["A"] - 1000 / np.e) ** 2, 1000 / np.e * (1 - 1 / np.e))


@pytest.mark.slow
def test_sir_likelihood_matches_the_forward_algorithm():
    params, cases = {"beta": 2.5, "gamma": 0.8, "rho": 0.7, "k": 4.0, "infected": 2}, [1, 2, 0]
    mass = {(3, 2, 0): 1.0}
    for reported in cases:
        for _ in range(2):
            moved = {}
            for (s, i, count), chance in mass.items():
                infections = stats.binom.pmf(range(s + 1), s, -np.expm1(-2.5 * i / 5 / 2))
                for (a, b), joint in np.ndenumerate(
                    np.outer(infections, stats.binom.pmf(range(i + 1), i, -np.expm1(-0.4)))
                ):
                    state = s - a, i + a - b, count + b
                    moved[state] = moved.get(state, 0) + chance * joint
            mass = moved
        mass = {}
        for (s, i, count), chance in moved.items():
            mass[s, i, 0] = mass.get((s, i, 0), 0) + chance * stats.nbinom.pmf(
                reported, 4, 4 / (4 + 0.7 * count)
            )
    values = replicate(lambda key: pf.log_likelihood(key, pf.models.sir(5, 0.5), params, cases, 10), 20_000)
    assert_unbiased(values, np.log(sum(mass.values())))


@pytest.mark.slow
def test_seir_skeleton_solves_its_equations():
    params = {
        "beta": 1.5,
        "sigma": 0.7,
        "gamma": 0.4,
        "rho": 0.5,
        "k": 5.0,
        "infected": 20.0,
        "susceptible": 0.8,
    }

    def derivatives(t, x):
        return np.diff([0, -1.5 * x[0] * x[2] / 1e4, -0.7 * x[1], -0.4 * x[2], 0])

    exact = integrate.solve_ivp(
        derivatives, (0, 30), [8000, 0, 20, 1980], t_eval=np.arange(31), rtol=1e-9, atol=1e-9
    ).y
    states = pf.simulate(KEY, pf.models.seir(10_000, 0.1, "skeleton"), params, 30).states
    np.testing.assert_allclose([states[name] for name in "SEIR"], exact[:, 1:], rtol=1e-4)
    np.testing.assert_allclose(states["cases"], np.diff(exact[3]), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("patches", [2, 12])
def test_patches_with_a_contact_matrix(patches):
    contact, infected = np.eye(patches, k=1) * 1e-3 + np.eye(patches) * 1e-4, 100 * np.arange(patches)
    flows = [pf.Flow("S", "E", lambda x, params, ctx: contact @ x["I"])]
    x = final_states(
        build({"S": np.full(patches, 500), "E": np.zeros(patches), "I": infected}, flows), size=4000
    )
    assert_mean(x["E"], -500 * np.expm1(-contact @ infected))
    assert np.all(x["S"] + x["E"] == 500)


@pytest.mark.slow
def test_noise_on_a_rate():
    x = final_states(build({"A": 10_000}, [pf.Flow("A", None, 2.0, noise="sigma")]), {"sigma": 0.5})
    # The Laplace transform of the gamma process.
    assert_mean(x["A"], 10_000 * (1 + 2 * 0.25) ** -4)


@pytest.mark.slow
def test_parameters_drift_on_their_scales_and_reach_the_rates():
    drifts = {"inflow": pf.RandomWalk("sd"), "share": pf.RandomWalk(0.2, "logit")}
    x = final_states(
        build({"A": 0}, [pf.Flow(None, "A", "inflow")], drifts=drifts),
        {"inflow": 30, "share": 0.2, "sd": 0.5},
        2,
    )
    for steps, variance in (
        (np.log(x["inflow"] / 30), 0.5),
        (special.logit(x["share"]) - special.logit(0.2), 0.08),
    ):
        assert_mean(steps, 0, cap=variance**0.5 / 20)
        assert_mean(steps**2, variance)
    assert_mean(x["A"], 30 * 0.25 * np.exp(0.25 * np.arange(8) * 0.25 / 2).sum())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binomial", "diffusion", "skeleton"])
def test_a_large_country_keeps_its_small_flows(kind):
    x = final_states(
        build({"S": 300_000_000, "I": 0}, [pf.Flow("S", "I", 1e-8)], kind=kind), length=100, size=200
    )
    assert_mean(x["I"], 300, rounding=0.01)
    unrounded = x["S"] + x.get("rounding", {"S": 0})["S"]
    np.testing.assert_allclose(unrounded + x["I"], 3e8, rtol=0, atol=0.01)


@pytest.mark.slow
def test_float32_counts_beyond_their_limit_are_refused():
    def transition(key, x, params, ctx):
        return {"S": x["S"] - pf.random.binomial(key, x["S"], 1e-8), "load": 2 * x["load"]}

    model = pf.Model(lambda key, params, ctx: {"S": params["size"], "load": 1e9}, transition, lambda *_: 0.0)
    assert np.isfinite(pf.log_likelihood(KEY, model, {"size": 1.6e7}, [0], 5))
    with pytest.raises(pf.ModelError, match="float32 holds counts exactly only below"):
        pf.log_likelihood(KEY, model, {"size": 3e8}, [0], 5)
    with jax.enable_x64(True):
        assert pf.log_likelihood(KEY, model, {"size": 3e8}, [0], 5) == 0


@pytest.mark.slow
def test_a_negative_rate_or_an_overflow_is_never_a_plausible_count():
    model = build({"A": "start"}, [pf.Flow("A", None, "out"), pf.Flow(None, "A", "into")])
    for start, out, into in (
        (5.0, -1.0, 0.0),
        (-5.0, 1.0, 0.0),
        (2e9, 0.0, 4e8),
        (3e9, 0.0, 0.0),
        (0.0, 0.0, 1e11),
    ):
        with pytest.raises(pf.ModelError, match="stands for NaN"):
            pf.log_likelihood(KEY, model, {"start": start, "out": out, "into": into}, [0.0], 5)


@pytest.mark.parametrize(
    ("compartments", "flow", "options", "message"),
    [
        ({"Sus": 1}, pf.Flow("Suz", None, 1), {}, "Did you mean 'Sus'"),
        ({"A": 1}, pf.Flow("A", "A", 1), {}, "two different ends"),
        ({"A": 1}, pf.Flow("A", None, 1, count="A"), {}, "different names"),
        ({"A": 1}, pf.Flow("A", None, 1), {"kind": "exact"}, "`kind` must be"),
        ({"A": np.ones(2), "B": 0}, pf.Flow("A", "B", 1), {}, "must have one shape"),
        ({"A": np.ones(2)}, pf.Flow("A", None, jnp.ones(3)), {}, r"has shape \(3,\)"),
        ({"A": 1}, pf.Flow("A", None, "mu"), {}, "parameter 'mu'"),
        ({"A": np.array([5_000_000_000])}, pf.Flow("A", None, 1), {}, "jax_enable_x64"),
    ],
)
def test_a_faulty_description_is_named(compartments, flow, options, message):
    with pytest.raises(ValueError, match=message):
        pf.simulate(KEY, build(compartments, [flow], **options), {}, 1)


@pytest.mark.slow
def test_a_misspelt_parameter_is_caught_beside_a_drifting_one():
    model = build(
        {"A": 1}, [pf.Flow("A", None, "rate")], drifts={"rate": pf.RandomWalk("step")}, defaults={"step": 1}
    )
    with pytest.raises(pf.ModelError, match="no parameter 'stepp'"):
        pf.simulate(KEY, model, {"rate": 1.0, "stepp": 0.1}, 1)


@pytest.mark.slow
def test_the_limit_is_noticed_through_a_matrix_of_reactions():
    def transition(key, x, params, ctx):
        return x + np.array([[-1.0], [1.0]]) @ pf.random.poisson(key, jnp.ones(1))

    model = pf.Model(lambda key, params, ctx: jnp.array([3e8, 10]), transition, lambda *_: 0.0)
    with pytest.raises(pf.ModelError, match="float32 holds counts"):
        pf.log_likelihood(KEY, model, {}, [0], 5)


@pytest.mark.slow
def test_an_integer_state_does_not_hide_an_invalid_draw():
    def transition(key, x, params, ctx):
        return x - pf.random.binomial(key, x, params["p"]).astype(int)

    model = pf.Model(lambda key, params, ctx: 300_000_000, transition, lambda *_: 0.0)
    assert pf.log_likelihood(KEY, model, {"p": 0.5}, [0], 5) == 0
    with pytest.raises(pf.ModelError, match="stands for NaN"):
        pf.log_likelihood(KEY, model, {"p": 1.5}, [0], 5)


@pytest.mark.slow
def test_the_skeleton_takes_the_parameters_of_the_noisy_model():
    model = build({"A": 1}, [pf.Flow("A", None, "rate", noise="sd")], kind="skeleton", defaults={"rate": 1})
    assert pf.simulate(KEY, model, {"sd": 0.1}, 1).states["A"][0] == pytest.approx(1 / np.e, rel=1e-3)
