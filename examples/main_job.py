"""The main job: filter a series, map its likelihood, maximise it, and check each against Kalman."""

import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize

import jaxpf as pf

BLUE, ORANGE = "#0072B2", "#D55E00"

TRUTH = {"phi": 0.6}
MODEL = pf.Model(
    initial=lambda key, params, ctx: jnp.zeros(()),
    transition=lambda key, x, params, ctx: params["phi"] * x + jax.random.normal(key),
    log_observation=lambda y, x, params, ctx: norm.logpdf(y, x),
    sample_observation=lambda key, x, params, ctx: x + jax.random.normal(key),
    constraints={"phi": pf.interval(-1, 1)},
)


def heading(title: str) -> None:
    print(f"\n{title:52}{'jaxpf':>11}{'exact':>11}", flush=True)


def show(label: str, ours: Any, exact: Any, digits: int = 3) -> None:
    print(f"  {label:50}{float(ours):11.{digits}f}{float(exact):11.{digits}f}", flush=True)


def filter_ar1(key: jax.Array, series: pf.Simulation, axes: plt.Axes) -> None:
    heading("Filtering AR(1) with 16,384 quasi-random particles")
    result = pf.particle_filter(key, MODEL, TRUTH, series.observations, 16_384, quasi_random=True)
    exact = pf.exact.kalman_filter(pf.models.ar1(), TRUTH, series.observations)
    show("log-likelihood", result.log_likelihood, exact.log_likelihood)
    show("mean of the last state", np.asarray(result.mean)[-1], np.asarray(exact.mean)[-1])
    show("its variance", np.asarray(result.variance)[-1], np.asarray(exact.variance)[-1])

    times = np.arange(1, len(series.states) + 1)
    draw_filter(axes, times, series.observations, result, exact)
    axes.plot(times, series.states, color=ORANGE, linewidth=0.8, label="true state")
    axes.set(title="AR(1) plus noise: the hidden state", xlabel="time", ylabel="state")
    axes.legend(ncols=5, loc="lower center", frameon=False)
    axes.margins(y=0.15)


def fit_ar1(key: jax.Array, ys: jax.Array, axes: plt.Axes) -> None:
    def exact_at(phi: float) -> float:
        return float(pf.exact.kalman_filter(pf.models.ar1(), {"phi": phi}, ys).log_likelihood)

    heading("The likelihood over 96 values of phi")
    phis = np.linspace(0, 0.95, 96)
    surface = pf.likelihood_surface(key, MODEL, {}, ys, 320, grid={"phi": phis})
    exact = np.array([exact_at(phi) for phi in phis])
    show("best phi", surface.best["phi"], phis[exact.argmax()], digits=2)
    show("log-likelihood there", np.max(np.asarray(surface.log_likelihood)), exact.max())

    heading("Maximum likelihood, from phi = 0")
    fit = pf.mle(key, MODEL, {"phi": 0.0}, ys)
    best = optimize.minimize_scalar(lambda phi: -exact_at(phi), bounds=(-1, 1)).x
    curvature = np.diff([exact_at(best + offset) for offset in (-0.02, 0, 0.02)], 2)[0] / 0.02**2
    show("phi", fit.params["phi"], best)
    show("its standard error", fit.standard_errors["phi"], (-curvature) ** -0.5)
    show("log-likelihood", fit.log_likelihood, exact_at(best))

    estimate, error = float(fit.params["phi"]), float(fit.standard_errors["phi"])
    axes.plot(phis, surface.log_likelihood, ".", color=BLUE, label="particle filter")
    axes.plot(phis, exact, color="black", linewidth=0.8, label="Kalman")
    axes.axvline(TRUTH["phi"], color=ORANGE, linewidth=0.8, label="true phi")
    axes.errorbar(
        estimate,
        exact.max() - 3.5,
        xerr=1.96 * error,
        fmt="o",
        color=BLUE,
        capsize=3,
        label="estimate, 95% interval",
    )
    axes.set(title="AR(1) plus noise: the likelihood", xlabel="phi", ylabel="log-likelihood")
    axes.set_ylim(bottom=exact.min() - 0.35 * np.ptp(exact))
    axes.legend(ncols=2, loc="lower center", fontsize="small", framealpha=1)


def fit_nile(key: jax.Array, axes: plt.Axes) -> None:
    heading("The Nile's flow, from variances of 1000")
    nile = pf.datasets.nile()
    model, data = pf.models.local_level(nile.values[0]), pf.Series(nile.values[1:], nile.times[1:])
    names = ("level_variance", "observation_variance")
    fit = pf.mle(key, model, dict.fromkeys(names, 1000), data)
    # The exact maximum, as published.
    published = dict(zip(names, (1469.1, 15099.0), strict=True))
    exact = pf.exact.kalman_filter(model, published, data)
    for name in names:
        label = f"{name.replace('_', ' ')} (standard error {fit.standard_errors[name]:.0f})"
        show(label, fit.params[name], published[name], digits=0)
    show("log-likelihood", fit.log_likelihood, exact.log_likelihood)

    draw_filter(axes, data.times, data.values, pf.particle_filter(key, model, fit.params, data, 5_000), exact)
    axes.set(title="The Nile at Aswan: the fitted level", xlabel="year", ylabel="annual flow")


def draw_filter(axes: plt.Axes, times: Any, ys: Any, result: pf.FilterResult, exact: Any) -> None:
    mean, reach = np.asarray(result.mean), 1.96 * np.sqrt(np.asarray(result.variance))
    axes.plot(times, ys, ".", color="grey", markersize=4, label="observations")
    axes.fill_between(times, mean - reach, mean + reach, color=BLUE, alpha=0.2, linewidth=0, label="95% band")
    axes.plot(times, mean, color=BLUE, linewidth=2, label="particle filter")
    axes.plot(times, exact.mean, color="black", linewidth=0.7, label="Kalman")


def main(output: Path = Path("output/main_job.png")) -> None:
    start, key = time.perf_counter(), jax.random.key(0)
    figure, panels = plt.subplot_mosaic("AA;BC", figsize=(10, 6.5), layout="constrained")
    series = pf.simulate(key, MODEL, TRUTH, 100)
    filter_ar1(key, series, panels["A"])
    fit_ar1(key, series.observations, panels["B"])
    fit_nile(key, panels["C"])
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=100)
    print(f"\nSaved {output} after {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
