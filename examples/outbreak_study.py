"""Keep an outbreak model on its data, and ask what cutting contacts would do.

    python examples/outbreak_study.py                                  # measles in London
    python examples/outbreak_study.py cases.csv --population 860000 --fit

A file's times must be dates or decimal years. The fixed rates are those of measles.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxpf as pf

KEY = jax.random.key(0)
# Time is in years.
KNOWN = {"sigma": 365 / 8, "gamma": 365 / 5, "birth_rate": 0.018}
START = {"beta": 1500.0, "rho": 0.5, "susceptible": 0.045, "infected": 50.0, "imports": 3.0, "k": 40.0}
START |= {"amplitude": 0.15, "peak": 0.0, "noise": 0.03, "beta_sd": 0.15, "rho_sd": 0.1}
LEVELS = [0.05, 0.95]


def cut_contacts(share: float) -> pf.Scenario:
    # The contact rate drifts, so it is part of the state.
    return pf.Scenario(state=lambda x, params, ctx: x | {"beta": (1 - share) * x["beta"]})


def draw_reports(ax: Any, data: pf.Series, result: pf.FilterResult, title: str) -> None:
    """The reports beside those that the model expected before it saw each."""
    table = data.to_dataframe()
    expected = result.predicted_mean["rho"] * result.predicted_mean["cases"]
    ax.plot(table.index, table, ".", color="#555555", markersize=2, label="reported")
    ax.plot(table.index, expected, color="#0072B2", linewidth=1, label="expected a step ahead")
    ax.set(title=f"{title}: log-likelihood {result.log_likelihood:.0f}", ylabel="cases", yscale="symlog")
    ax.set(xlabel=table.index.name, ylim=(0, None))


def main(
    num_particles: int = 5_000,
    output: Path = Path("output/outbreak_study.png"),
    data: pf.Series | None = None,
    population: int = 3_300_000,
    fit: bool = False,
) -> None:
    if data is None:
        london = pf.datasets.london_measles()
        # Up to the autumn before an epidemic year.
        data = pf.Series(london.values[:360], london.times[:360])
    model, params = pf.models.outbreak(population, max_dt=2 / 365), KNOWN | START
    if fit:
        params = pf.mle(KEY, model, params, data, 2_000, free=list(START), refine=None).params

    def run(noise: float) -> pf.FilterResult:
        scaled = params | {name: noise * params[name] for name in ("noise", "beta_sd", "rho_sd")}
        return pf.particle_filter(KEY, model, scaled, data, num_particles, quantiles=LEVELS, predictions=True)

    result = run(1)
    print(f"log-likelihood {result.log_likelihood:.1f}")
    scenarios = {f"{100 * share:.0f}% fewer contacts": cut_contacts(share) for share in (0.2, 0.5)}
    steps = round(0.75 / np.median(np.diff(data.times)))
    ahead = pf.forecast(
        KEY,
        model,
        params,
        result,
        steps,
        num_paths=num_particles,
        scenarios=scenarios,
        quantiles=[0.05, 0.25],
    )
    for name in scenarios:
        effect = ahead.difference(name, lambda states, reports: reports.sum())
        print(f"{name}: {effect.mean:+,.0f} reports in nine months (error {effect.standard_error:,.0f})")

    figure, axes = plt.subplots(4, 2, figsize=(13, 12), layout="constrained")
    for name, ax in zip("SEIR", axes[:2].flat, strict=True):
        pf.plot.states(result, name=name, ax=ax)
    draw_reports(axes[2, 0], data, result, "Process noise as given")
    axes[2, 0].legend(fontsize="small")
    recent = pf.Series(
        data.values[-2 * steps :], (data.times if data.dates is None else data.dates)[-2 * steps :]
    )
    pf.plot.forecast(ahead, recent, ax=axes[2, 1]).set(title="Forecast", ylabel="cases")
    draw_reports(axes[3, 0], data, run(0.01), "A hundredth of it")
    draw_reports(axes[3, 1], data, run(8), "Eight times it")
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output)
    print(f"Saved {output}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--column")
    parser.add_argument("--population", type=int, default=3_300_000)
    parser.add_argument("--fit", action="store_true", help="estimate the other parameters first")
    given = parser.parse_args()
    series = given.file and pf.read_series(given.file, columns=given.column, unit="year")
    main(data=series, population=given.population, fit=given.fit)
