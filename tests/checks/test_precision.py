import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxpf as pf
from tests.support import KEY, assert_within_errors, slow

pytestmark = pytest.mark.usefixtures("quick_compiling")

NORTHING = 5.4e6
WALK = {"level_variance": 0.01, "observation_variance": 1.0}
TRACK = np.random.default_rng(0).normal(size=60) + np.linspace(0, 1, 60)


def flat_prior(params):
    return 0.0


CALLS = {
    "particle_filter": lambda model, ys: pf.particle_filter(KEY, model, WALK, ys, 100),
    "kalman_filter": lambda model, ys: pf.exact.kalman_filter(model, WALK, ys),
    "log_likelihood": lambda model, ys: pf.log_likelihood(KEY, model, WALK, ys, 100),
    "under jit": lambda model, ys: jax.jit(lambda params: pf.log_likelihood(KEY, model, params, ys, 100))(
        WALK
    ),
    "kalman_smoother": lambda model, ys: pf.exact.kalman_smoother(model, WALK, ys),
    "extended": lambda model, ys: pf.exact.extended_kalman_filter(model, WALK, ys),
    "exact.mle": lambda model, ys: pf.exact.mle(model, WALK, ys, max_iterations=3),
    "simulate": lambda model, ys: pf.simulate(KEY, model, WALK, 60),
    "smooth": lambda model, ys: pf.smooth(KEY, model, WALK, ys, 500, lag=3),
    "surface": lambda model, ys: pf.likelihood_surface(
        KEY, model, WALK, ys, 100, grid={"level_variance": [0.01]}
    ),
    "mle": lambda model, ys: pf.mle(KEY, model, WALK, ys, 100, max_iterations=3),
    "pmmh": lambda model, ys: pf.pmmh(
        KEY, model, WALK, ys, 20, log_prior=flat_prior, num_samples=4, num_warmup=4
    ),
    "tune": lambda model, ys: pf.tune_num_particles(KEY, model, WALK, ys),
    "backtest": lambda model, ys: pf.backtest(KEY, model, WALK, ys, 100),
    "online": lambda model, ys: pf.OnlineFilter(KEY, model, WALK, 100).update(ys),
}


def precision_warnings(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments)
    return result, [str(each.message) for each in caught if each.category is pf.PrecisionWarning]


@pytest.mark.parametrize("name", [name if number < 2 else slow(name) for number, name in enumerate(CALLS)])
def test_a_far_origin_is_warned_of_and_a_near_one_is_not(name):
    for origin, is_coarse in ((NORTHING, True), (100.0, False)):
        model = pf.models.local_level(origin, 0.0)
        _, messages = precision_warnings(CALLS[name], model, TRACK + origin)
        assert bool(messages) == is_coarse
        assert all("Centre the data" in message and "jax_enable_x64" in message for message in messages)


@pytest.mark.slow
def test_float64_is_the_remedy(x64):
    model = pf.models.local_level(NORTHING, 0.0)
    exact = pf.exact.kalman_filter(model, WALK, TRACK + NORTHING).log_likelihood
    assert (
        abs(exact - pf.exact.kalman_filter(pf.models.local_level(0.0, 0.0), WALK, TRACK).log_likelihood)
        < 1e-6
    )
    assert abs(exact - pf.log_likelihood(KEY, model, WALK, TRACK + NORTHING, 10_000)) < 0.5


def add_one_by_chance(key, x):
    return x + jax.random.bernoulli(key, 0.5)


def add_a_count(key, x):
    return x + pf.random.poisson(key, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [
        add_one_by_chance,
        lambda key, x: lax.fori_loop(0, 2, lambda i, x: add_a_count(jax.random.fold_in(key, i), x), x),
        lambda key, x: lax.cond(x > 0, add_one_by_chance, lambda key, x: x, key, x),
        lambda key, x: x - jax.random.binomial(key, 2, 0.1),
        lambda key, x: add_one_by_chance(key, x).astype(jnp.float32),
    ],
)
def test_lost_counts_are_seen_however_they_are_drawn(step):
    for start, is_coarse in ((2e7, True), (1e7, False)):
        model = pf.Model(
            lambda key, params, ctx: params["start"],
            lambda key, x, params, ctx: step(key, x),
            lambda y, x, params, ctx: 0 * x,
        )
        _, messages = precision_warnings(pf.log_likelihood, KEY, model, {"start": start}, np.zeros(20), 50)
        assert bool(messages) == is_coarse


@pytest.mark.slow
def test_a_count_is_guarded_through_a_checkpoint():
    step = jax.checkpoint(add_a_count)
    model = pf.Model(
        lambda key, params, ctx: 2e7, lambda key, x, params, ctx: step(key, x), lambda y, x, params, ctx: 0.0
    )
    with pytest.raises(pf.ModelError, match="16,777,216"):
        pf.log_likelihood(KEY, model, {}, [0.0], 10)


@pytest.mark.slow
def test_a_position_that_only_a_velocity_moves_is_seen_through_small_data():
    def transition(key, x, params, ctx):
        return {"east": x["east"] + x["speed"], "speed": x["speed"] + 0.01 * jax.random.normal(key)}

    model = pf.Model(
        lambda key, params, ctx: {"east": NORTHING, "speed": 0.0},
        transition,
        lambda y, x, params, ctx: norm.logpdf(y, x["east"] - NORTHING),
    )
    with pytest.warns(pf.PrecisionWarning, match="holds east only to 0.5"):
        pf.log_likelihood(KEY, model, {}, TRACK, 100)
    with pytest.warns(pf.PrecisionWarning, match="holds east"):
        pf.likelihood_surface(
            KEY,
            model.replace(transition=lambda key, x, params, ctx: transition(key, x, params["a"], ctx)),
            {},
            TRACK,
            100,
            grid={"a": [0.0]},
        )


@pytest.mark.slow
def test_a_density_that_cancels_for_large_counts_is_seen():
    counts = np.random.default_rng(0).poisson(3e5, 50).astype(float)

    def model(log_mass):
        return pf.Model(
            lambda key, params, ctx: 0.0,
            lambda key, x, params, ctx: 0.002 * jax.random.normal(key),
            lambda y, x, params, ctx: log_mass(y, 3e5 * jnp.exp(x)),
        )

    with pytest.warns(pf.PrecisionWarning, match="densities of pf.random"):
        pf.log_likelihood(KEY, model(jax.scipy.stats.poisson.logpmf), {}, counts, 100)
    pf.log_likelihood(KEY, model(lambda y, rate: pf.random.Poisson(rate).log_prob(y)), {}, counts, 100)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.0, 1e-12, 1e-9, 1e-7, 1e-4])
def test_noise_that_the_data_could_never_show_may_be_lost(variance):
    params = {"level_variance": variance, "observation_variance": 15_000.0}
    assert np.isfinite(
        pf.log_likelihood(KEY, pf.models.local_level(1120.0, 0.0), params, pf.datasets.nile(), 100)
    )


def linear_model():
    names = "initial_mean initial_covariance transition_matrix transition_covariance transition_offset"
    names += " observation_matrix observation_covariance observation_offset"

    def coefficient(name):
        is_per_time = name == "transition_covariance"
        return lambda params, ctx: params[name] * (ctx.dt if is_per_time else 1)

    return pf.models.linear_gaussian(**{name: coefficient(name) for name in names.split()})


def random_problem(rng, size, observed, length):
    """A stable system in random units around a random origin, at uneven times and with missing values."""

    def covariance(count):
        factor = rng.normal(size=(count, count + 2))
        return factor @ factor.T / (count + 2)

    unit = 10 ** rng.uniform(-4, 4)
    origin, offset = (
        unit * 10 ** rng.uniform(0, 7.5) * (rng.random() < 0.6) * rng.normal(size=n) for n in (size, observed)
    )
    matrix = rng.uniform(0.3, 1) * np.linalg.qr(rng.normal(size=(size, size)))[0]
    params = {
        "initial_mean": origin,
        "initial_covariance": unit**2 * covariance(size),
        "transition_matrix": matrix,
        "transition_offset": origin - matrix @ origin,
        "transition_covariance": unit**2 * 10 ** rng.uniform(-3, -0.5) * covariance(size),
        "observation_matrix": rng.normal(size=(observed, size)) / 2,
        "observation_offset": offset,
        "observation_covariance": unit**2 * (covariance(observed) + np.eye(observed)),
    }
    gaps = rng.choice([1.0, 1.0, 2.0, 3.0], length)
    x = rng.multivariate_normal(origin, params["initial_covariance"])
    ys = []
    for gap in gaps:
        x = rng.multivariate_normal(
            matrix @ x + params["transition_offset"], gap * params["transition_covariance"]
        )
        ys.append(
            rng.multivariate_normal(
                params["observation_matrix"] @ x + offset, params["observation_covariance"]
            )
        )
    return params, np.where(rng.random((length, observed)) < 0.15, np.nan, ys), gaps


def kalman_in_float64(params, ys, gaps):
    mean, covariance, total, means, sds = params["initial_mean"], params["initial_covariance"], 0.0, [], []
    matrix = params["transition_matrix"]
    for y, gap in zip(ys, gaps, strict=True):
        mean = matrix @ mean + params["transition_offset"]
        covariance = matrix @ covariance @ matrix.T + gap * params["transition_covariance"]
        if (present := ~np.isnan(y)).any():
            view = params["observation_matrix"][present]
            spread = view @ covariance @ view.T + params["observation_covariance"][present][:, present]
            residual = y[present] - view @ mean - params["observation_offset"][present]
            total += stats.multivariate_normal.logpdf(residual, cov=spread)
            gain = covariance @ view.T @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ residual, covariance - gain @ view @ covariance
        means.append(mean)
        sds.append(np.sqrt(np.diag(covariance)))
    return total, np.array(means), np.array(sds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "observed", "length", "count"), [(1, 1, 80, 4095), (2, 1, 30, 4096), (3, 2, 20, 20_000)]
)
def test_a_random_linear_model_agrees_with_float64_or_warns(size, observed, length, count):
    rng = np.random.default_rng(size)
    model = linear_model()
    quiet = {"kalman": 0, "particle": 0}
    for number in range(40):
        params, ys, gaps = random_problem(rng, size, observed, length)
        total, means, sds = kalman_in_float64(params, ys, gaps)
        series = pf.Series(ys, np.cumsum(gaps), t0=0.0)
        exact, messages = precision_warnings(pf.exact.kalman_filter, model, params, series)
        if not messages:
            quiet["kalman"] += 1
            assert abs(float(exact.log_likelihood) - total) < 0.025, number
            assert (np.abs(np.asarray(exact.mean, float) - means) < 0.025 * sds).all(), number
        runs = [
            precision_warnings(pf.particle_filter, key, model, params, series, count)
            for key in jax.random.split(jax.random.key(number), 8)
        ]
        if not all(messages for _, messages in runs):
            quiet["particle"] += 1
            values = np.array([run.log_likelihood for run, _ in runs], float)
            # A warning is due from an error of about 0.1, which is only estimated.
            assert_within_errors(values.mean(), total, values.std(ddof=1) / 8**0.5, cap=1, rounding=0.3)
            errors = (np.array([run.mean for run, _ in runs], float).mean(axis=0) - means) / sds
            assert np.abs(errors).max() < 0.3, number
    # Warning of everything would not do.
    assert min(quiet.values()) >= 15, quiet


def unless_refused(cause, call, *arguments):
    try:
        return call(*arguments)
    except pf.ModelError as error:
        if cause not in str(error):
            raise
        return None


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["int16", "int32"])
def test_random_integer_counts_agree_with_float64_or_are_refused(dtype):
    """Each sub-step adds a Poisson count, so the total is Poisson: or NaN, if any rate is invalid."""

    def transition(key, x, params, ctx):
        return x + pf.random.poisson(key, params["rates"][jnp.round(ctx.t * 4).astype(int)]).astype(dtype)

    model = pf.Model(lambda *_: jnp.zeros((), dtype), transition, lambda *_: 0.0, max_dt=0.25)
    rng, count, quiet = np.random.default_rng(0), 500, 0
    for number in range(40):
        rates = 10 ** rng.uniform(0, np.log10(np.iinfo(dtype).max / 20), 12)
        rates[rng.random(12) < 0.06] = rng.choice([-1, np.nan, np.inf, 1e12])
        run = unless_refused(
            "NaN", pf.particle_filter, jax.random.key(number), model, {"rates": rates}, np.zeros(3), count
        )
        assert (run is not None) == ((rates > 0) & (rates < 1e12)).all(), number
        if run is not None:
            quiet += 1
            totals = np.cumsum(rates)[3::4]
            assert (np.abs(run.mean - totals) < 4.5 * np.sqrt(totals / count) + 1e-6 * totals).all(), number
    assert 10 <= quiet <= 30


@pytest.mark.slow
def test_a_random_skeleton_agrees_with_float64_or_names_max_dt():
    model = pf.compartment_model(
        {"S": "S", "E": 0, "I": "I", "R": 0},
        [
            pf.Flow("S", "E", lambda x, params, ctx: params["beta"] * x["I"] / params["S"]),
            pf.Flow("E", "I", "sigma", stages=2),
            pf.Flow("I", "R", "gamma"),
        ],
        lambda x, params, ctx: pf.random.Normal(0, 1),
        max_dt=1.0,
        kind="skeleton",
    )
    rng, quiet = np.random.default_rng(0), 0
    for number in range(80):
        beta, sigma, gamma = 10 ** rng.uniform([-0.5, -1.3, -1.3], [1, 0, 0.7])
        size = 10 ** rng.uniform(2, 9)
        params = {
            "beta": beta,
            "sigma": sigma,
            "gamma": gamma,
            "S": size,
            "I": size * 10 ** rng.uniform(-4, -1),
        }

        def derivatives(t, x, rates=(beta / size, 2 * sigma, gamma)):
            return -np.diff([0, rates[0] * x[0] * x[3], rates[1] * x[1], rates[1] * x[2], rates[2] * x[3], 0])

        run = unless_refused("`max_dt`", pf.exact.trajectory, model, params, np.zeros(30))
        if run is None:
            assert max(beta, 2 * sigma, gamma) > 1, number
            continue
        quiet += 1
        start = [size, 0, 0, params["I"], 0]
        exact = integrate.solve_ivp(
            derivatives, (0, 30), start, t_eval=np.arange(1, 31), rtol=1e-9, atol=1e-9
        ).y
        for name, path in zip("SIR", exact[[0, 3, 4]], strict=True):
            assert np.abs(run.states[name] - path).max() < 0.05 * max(path.max(), params.get(name, 0)), number
    # Each outcome must be a quarter of the cases at least.
    assert 20 <= quiet <= 60


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["extended_kalman_filter", "unscented_kalman_filter", "laplace_filter", "ensemble"]
)
@pytest.mark.parametrize(("size", "observed", "length"), [(1, 1, 80), (3, 2, 20)])
def test_the_gaussian_filters_agree_with_float64_or_warn(name, size, observed, length):
    rng = np.random.default_rng(size)
    linear = linear_model()
    # No longer known to be linear, so that its approximation is tested too.
    model = linear.replace(transition=lambda *arguments: linear.transition(*arguments))
    quiet = 0
    for number in range(40):
        params, ys, gaps = random_problem(rng, size, observed, length)
        total, means, sds = kalman_in_float64(params, ys, gaps)
        problem = model, params, pf.Series(ys, np.cumsum(gaps), t0=0.0)
        with warnings.catch_warnings(record=True, action="always") as said:
            if name == "ensemble":
                keys = jax.random.split(jax.random.key(number), 8)
                runs = [pf.ensemble_kalman_filter(key, *problem, 2000) for key in keys]
            else:
                try:
                    runs = [getattr(pf.exact, name)(*problem)]
                except pf.ModelError:
                    if name != "laplace_filter":
                        raise
                    # It finds no mode among numbers that are about as far apart as the law is wide.
                    continue
        if said:
            # The model is linear, so only rounding can be to blame.
            assert pf.PrecisionWarning in [each.category for each in said], (number, said[0].message)
            continue
        quiet += 1
        values = np.array([run.log_likelihood for run in runs], float)
        errors = (np.array([run.mean for run in runs], float).mean(axis=0) - means) / sds
        if name == "ensemble":
            assert_within_errors(values.mean(), total, values.std(ddof=1) / 8**0.5, cap=1, rounding=0.3)
            assert np.abs(errors).max() < 0.3, number
        else:
            assert abs(values[0] - total) < 0.025, number
            assert np.abs(errors).max() < 0.025, number
    assert quiet >= 15
