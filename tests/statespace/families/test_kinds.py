"""The algorithms on a pure death process, whose survivors are known for exact events and for the equation."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxpf as pf
from tests.support import KEY

pytestmark = pytest.mark.slow

SIZE, YS = 12, np.array([9, np.nan, 4, 3, 1])
PARAMS = {"mu": 0.4}


@pytest.fixture(scope="module", params=["gillespie", "ode"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def model(kind):
    return pf.compartment_model(
        {"A": SIZE},
        [pf.Flow("A", None, "mu", count="deaths")],
        lambda x, params, ctx: pf.random.Poisson(x["A"] + 0.1),
        max_dt=1,
        kind=kind,
        constraints={"mu": pf.positive},
    )


def exact(kind, mu, ys=YS):
    """The log-likelihood, and the last state's mean."""
    if kind == "ode":
        path = SIZE * np.exp(-mu * np.arange(1, len(ys) + 1))
        return np.nansum(stats.poisson.logpmf(ys, path + 0.1)), path[-1]
    alive = np.arange(SIZE + 1)
    law, step = alive == SIZE, stats.binom.pmf(alive, alive[:, None], np.exp(-mu))
    for y in ys:
        law = law @ step * np.nan_to_num(stats.poisson.pmf(y, alive + 0.1), nan=1)
    return np.log(law.sum()), law @ alive / law.sum()


def test_a_panel_is_smoothed_and_forecast(kind, model):
    panel, count = pf.Panel({"a": YS, "b": YS[:3]}), 20_000 if kind == "gillespie" else 2
    smoothed = pf.smooth(KEY, model, PARAMS, panel, count, quantiles=[0.5])
    for name, series in panel.items():
        value, mean = exact(kind, 0.4, series.values)
        assert smoothed[name].log_likelihood == pytest.approx(value, abs=0.03)
        assert smoothed[name].mean["A"][-1] == pytest.approx(mean, rel=0.03)
    ahead = pf.forecast(KEY, model, PARAMS, YS, 1, num_particles=count)
    assert ahead.states.mean["A"][0] == pytest.approx(exact(kind, 0.4)[1] * np.exp(-0.4), rel=0.05)


def test_the_fit_and_the_posterior(kind, model):
    best = optimize.minimize_scalar(lambda mu: -exact(kind, mu)[0], bounds=(0.1, 1)).x
    fit = pf.mle(KEY, model, {"mu": 1.0}, YS)
    assert abs(fit.params["mu"] - best) < 0.2 * fit.standard_errors["mu"]
    result = pf.posterior(KEY, model, {}, YS, prior={"mu": pf.random.Uniform(0, 2)})
    grid = np.linspace(0.005, 1.995, 200)
    weights = special.softmax([exact(kind, mu)[0] for mu in grid])
    error = (weights @ (grid - weights @ grid) ** 2 / 1000) ** 0.5
    assert result.samples["mu"].mean() == pytest.approx(weights @ grid, abs=4.5 * error)


@pytest.mark.usefixtures("x64")
def test_in_float64(kind, model):
    count, margin = (20_000, 0.03) if kind == "gillespie" else (1, 1e-6)
    assert pf.log_likelihood(KEY, model, PARAMS, YS, count) == pytest.approx(exact(kind, 0.4)[0], abs=margin)
