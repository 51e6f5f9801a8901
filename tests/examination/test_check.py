import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from tests.support import KEY, replicate, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

PARAMS = {"phi": 0.7, "sigma": 1.0, "tau": 1.0}
RIGHT = pf.Model(
    initial=lambda key, params, ctx: jax.random.normal(key),
    transition=lambda key, x, params, ctx: params["phi"] * x + params["sigma"] * jax.random.normal(key),
    log_observation=lambda y, x, params, ctx: norm.logpdf(y, x, params["tau"]),
    sample_observation=lambda key, x, params, ctx: x + params["tau"] * jax.random.normal(key),
)


def series(length=40):
    rng = np.random.default_rng(0)
    response = np.tril(0.7 ** np.abs(np.subtract.outer(np.arange(length), np.arange(length))))
    return response @ rng.normal(size=length) + rng.normal(size=length)


YS = series()
NUMPY = np.random.default_rng(0)


def with_a_lag(key, x, params, ctx):
    return jnp.array([params["phi"] * x[0] - 0.2 * x[1] + params["sigma"] * jax.random.normal(key), x[0]])


def euler(noise):
    def transition(key, x, params, ctx):
        return x - params["phi"] * x * ctx.dt + params["sigma"] * noise(ctx.dt) * jax.random.normal(key)

    return {"transition": transition, "max_dt": 0.1}


# Changes to the right model, its parameters and its data; and the topic and words of the problem.
MISTAKES = {
    "a variance for a standard deviation, which is invisible at 1": (
        {"log_observation": lambda y, x, params, ctx: norm.logpdf(y, x, params["tau"] ** 2)},
        "observation: .*not the density",
    ),
    "a missing normalising term": (
        {"log_observation": lambda y, x, params, ctx: norm.logpdf((y - x) / params["tau"])},
        "observation: .*not the density",
    ),
    "a missing constant": (
        {
            "log_observation": lambda y, x, params, ctx: (
                -(((y - x) / params["tau"]) ** 2) / 2 - jnp.log(params["tau"])
            )
        },
        "observation: .*leaves out a constant",
    ),
    "a density in place of its log": (
        {"log_observation": lambda y, x, params, ctx: norm.pdf(y, x, params["tau"])},
        "observation: .*not the density",
    ),
    "counts from another law": (
        {
            "log_observation": lambda y, x, params, ctx: pf.random.Poisson(5 * params["tau"] + x**2).log_prob(
                y
            ),
            "sample_observation": lambda key, x, params, ctx: pf.random.negative_binomial(
                key, 5 * params["tau"] + x**2, 4
            ),
            "data": np.round(5 + YS**2),
        },
        "observation: ",
    ),
    "a transition's density with its states swapped": (
        {
            "log_transition": lambda x, x_next, params, ctx: norm.logpdf(
                x_next, params["phi"] * x, params["sigma"]
            )
        },
        "transition: .*not the density",
    ),
    "a density that ignores a lagged entry": (
        {
            "initial": lambda key, params, ctx: jnp.zeros(2),
            "transition": with_a_lag,
            "log_transition": lambda z, x, params, ctx: norm.logpdf(
                z[0], params["phi"] * x[0] - 0.2 * x[1], params["sigma"]
            ),
            "log_observation": lambda y, x, params, ctx: norm.logpdf(y, x[0], params["tau"]),
            "sample_observation": None,
        },
        "transition: .*lagged",
    ),
    "an initial density of another scale": (
        {"log_initial": lambda x, params, ctx: norm.logpdf(x, 0, 2)},
        "initial: ",
    ),
    "one key for two draws": (
        {
            "transition": lambda key, x, params, ctx: (
                RIGHT.transition(key, x, params, ctx) + jax.random.bernoulli(key, 0.1)
            )
        },
        "draws: .*two draws from one key",
    ),
    "one key for two counts": (
        {"initial": lambda key, params, ctx: pf.random.poisson(key, 2.0) - pf.random.poisson(key, 2.0)},
        "draws: .*two draws from one key",
    ),
    "a fixed key": (
        {"initial": lambda key, params, ctx: jax.random.uniform(jax.random.key(1))},
        "draws: .*other than its own",
    ),
    "noise from NumPy": (
        {"transition": lambda key, x, params, ctx: params["phi"] * x + params["sigma"] * NUMPY.normal()},
        "draws: .*NumPy",
    ),
    "noise that grows as dt": (euler(lambda dt: 3 * dt), "time step: .*noise"),
    "noise that ignores dt": (euler(lambda dt: 0.3), "time step: .*noise"),
    "a parameter that only the sampler reads": (
        {"log_observation": lambda y, x, params, ctx: norm.logpdf(y, x)},
        "parameters: .*'tau'",
    ),
    "a position too large for float32": (
        {
            "initial": lambda key, params, ctx: 5.4e6 + jax.random.normal(key),
            "transition": lambda key, x, params, ctx: (
                x + params["phi"] * params["sigma"] * jax.random.normal(key)
            ),
            "data": YS + 5.4e6,
        },
        "precision: .*float32",
    ),
    "a code for a missing value": (
        {"data": np.where(np.arange(40) == 17, -999, YS)},
        "data: .*-999 at step 17",
    ),
    "data in other units": ({"data": 100 * YS}, "data: .*far outside"),
    "the root of a negative number": (
        {"transition": lambda key, x, params, ctx: jnp.sqrt(RIGHT.transition(key, x, params, ctx))},
        "running: `transition` returned NaN",
    ),
}


@pytest.mark.parametrize("name", [name if "root" in name else slow(name) for name in MISTAKES])
def test_a_planted_mistake_is_found(name):
    changes, expected = MISTAKES[name]
    model = RIGHT.replace(**{field: value for field, value in changes.items() if field != "data"})
    report = pf.check(KEY, model, PARAMS, changes.get("data", YS))
    assert not report.passed
    assert any(re.match(expected, f"{each.topic}: {each.message}", re.S) for each in report.problems), report


@pytest.mark.slow
def test_a_right_model_passes_and_its_numbers_are_right():
    model = RIGHT.replace(
        log_initial=lambda x, params, ctx: norm.logpdf(x),
        log_transition=lambda x_next, x, params, ctx: norm.logpdf(x_next, params["phi"] * x, params["sigma"]),
    )
    ys = np.where(np.arange(40) == 25, 5.5, YS)
    report = pf.check(KEY, model, PARAMS, ys)
    assert report.passed, report
    assert report.least_likely[0] == 25
    assert report.idle_parameters == ()
    assert str(report).startswith("Found no problem.")
    assert set(report.to_dataframe()["level"]) == {"ok"}
    variance = replicate(
        lambda key: pf.log_likelihood(key, model, PARAMS, ys, report.num_particles), 400
    ).var()
    # The variance of 12 runs is within a factor of 4 of the truth 99 times in 100.
    assert 1 / 4 < variance < 4


@pytest.mark.slow
def test_a_parameter_without_effect_at_these_values_is_only_noted():
    model = RIGHT.replace(initial=lambda key, params, ctx: params["on"] * params["start"])
    report = pf.check(KEY, model, PARAMS | {"on": 0.0, "start": 1.0}, YS)
    assert report.passed
    assert report.idle_parameters == ("start",)


EPIDEMIC = {"beta": 1.5, "gamma": 0.5, "rho": 0.5, "k": 20.0, "infected": 10.0}
OUTBREAK = {"beta": 30.0, "sigma": 4.0, "gamma": 6.0, "birth_rate": 0.002, "susceptible": 0.3, "rho": 0.5}
OUTBREAK |= {"k": 20.0, "beta_sd": 0.05, "rho_sd": 0.05}
TRACKING = {"initial_mean": [0.0, 1.0], "transition_matrix": [[1, 1], [0, 1]], "observation_matrix": [1, 0]}
TRACKING |= {"initial_covariance": 1.0, "observation_covariance": 1.0}
SHIPPED = {
    "ar1": lambda: (pf.models.ar1(), {"phi": 0.6}),
    "local_level": lambda: (
        pf.models.local_level(1120.0, 1e4),
        {"level_variance": 1469.0, "observation_variance": 15099.0},
        pf.datasets.nile(),
    ),
    "stochastic_volatility": lambda: (
        pf.models.stochastic_volatility(),
        {"phi": 0.95, "sigma": 0.2, "beta": 0.6},
    ),
    "linear_gaussian": lambda: (pf.models.linear_gaussian(**TRACKING, transition_covariance=0.1), {}),
    "singular linear_gaussian": lambda: (
        pf.models.linear_gaussian(**TRACKING, transition_covariance=np.diag([0, 0.1])),
        {},
    ),
    "finite_state": lambda: (
        pf.models.finite_state(
            initial_probabilities=[0.3, 0.7],
            transition_matrix=[[0.9, 0.1], [0.2, 0.8]],
            log_observation=lambda y, x, params, ctx: norm.logpdf(y, params["gap"] * x),
            sample_observation=lambda key, x, params, ctx: params["gap"] * x + jax.random.normal(key),
        ),
        {"gap": 2.0},
    ),
    "conditionally_linear": lambda: (
        pf.models.conditionally_linear(
            initial=lambda key, params, ctx: jnp.zeros(()),
            transition=lambda key, u, params, ctx: 0.8 * u + 0.3 * jax.random.normal(key),
            log_transition=lambda u_next, u, params, ctx: norm.logpdf(u_next, 0.8 * u, 0.3),
            transition_covariance=lambda u, params, ctx: 0.1 * jnp.exp(u),
            **TRACKING,
        ),
        {},
    ),
    "sir": lambda: (pf.models.sir(50_000_000, 0.25), EPIDEMIC),
    "seir": lambda: (pf.models.seir(10_000, 0.25), EPIDEMIC | {"sigma": 1.0}),
    "outbreak": lambda: (pf.models.outbreak(800_000, 0.05, 12.0), OUTBREAK),
    "outbreak, as a diffusion": lambda: (pf.models.outbreak(80_000_000, 0.02, 12.0, "diffusion"), OUTBREAK),
    "outbreak_by_age": lambda: (
        pf.models.outbreak_by_age(800_000, 0.05, 12.0),
        OUTBREAK | {"adult_contact": 0.3, "susceptible_adults": 0.05, "k_age": 20.0},
    ),
    "measles": lambda: (pf.models.measles(), pf.models.LONDON_MEASLES_PARAMS, pf.datasets.london_measles()),
    "cholera": lambda: (pf.models.cholera(), pf.models.DACCA_CHOLERA_PARAMS, pf.datasets.dacca_cholera()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHIPPED)
def test_a_model_that_we_ship_passes(name):
    model, params, *data = SHIPPED[name]()
    data = data[0] if data else pf.simulate(jax.random.key(1), model, params, 30).observations
    report = pf.check(KEY, model, params, data, 200)
    print(report)
    assert report.passed, report


@pytest.mark.slow
def test_a_panel_is_examined_on_its_longest_unit_and_the_data_of_all():
    params = PARAMS | {"tau": pf.Each({"short": 1.5, "long": 1.0, "empty": 1.0})}
    panel = pf.Panel({"short": YS[:12], "long": YS, "empty": [np.nan]})
    report = pf.check(KEY, RIGHT, params, panel)
    assert report.passed
    assert "longest unit, 'long'" in report.summary()
    linear = pf.models.linear_gaussian(
        initial_mean=0.0,
        initial_covariance=1.0,
        transition_matrix=0.7,
        transition_covariance=1.0,
        observation_matrix=1.0,
        observation_covariance=lambda params, ctx: params["tau"] ** 2,
    )
    assert (
        abs(
            report.log_likelihood
            - pf.exact.kalman_filter(linear, {"tau": params["tau"]}, panel).log_likelihood
        )
        < 0.4
    )

    misread = pf.Panel({"short": 100 * YS[:12], "long": YS, "empty": [np.nan]})
    (problem,) = pf.check(KEY, RIGHT, params, misread).problems
    assert (problem.topic, problem.message[:10]) == ("data", "In 'short'")
    wrong = RIGHT.replace(sample_observation=lambda key, x, params, ctx: x + 3 * jax.random.normal(key))
    assert [problem.topic for problem in pf.check(KEY, wrong, params, panel).problems] == ["observation"]
