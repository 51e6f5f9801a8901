"""Forecast each week of the 2023-24 influenza season in 52 places, from the data as they stood."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxpf as pf

SHOWN = {"06": "California", "36": "New York", "48": "Texas", "50": "Vermont"}


def main(output: Path = Path("output/influenza_season.png"), places: list[str] | None = None) -> None:
    key = jax.random.key(0)
    final = pf.datasets.flusight()
    places = places or list(final)
    final = final.select(places).side_by_side()
    releases = [panel.select(places).side_by_side() for panel in pf.datasets.flusight_releases().values()]

    model = pf.models.growth(usual=np.nanmean(releases[0].values, axis=0))
    laplace = pf.exact.laplace_filter
    season = pf.backtest(
        key,
        model,
        dict(model.defaults),
        final,
        horizon=4,
        level=0.95,
        releases=releases,
        refit_every=15,
        recursion=laplace,
    )
    last = season.fits[-1]
    print(f"log-likelihood {last.log_likelihood:.1f} at the last refit")
    print(season.to_dataframe().groupby("horizon")[["log_wis", "baseline_log_wis", "coverage"]].mean())

    now = laplace(model, last.params, releases[-1])
    numbers = pf.models.reproduction_number(now.mean["growth"][-1], mean=3 / 7, sd=1.5 / 7)
    print(f"With three days between infections, R is now {numbers.min():.2f} to {numbers.max():.2f}.")
    output.parent.mkdir(exist_ok=True)
    ahead = pf.forecast(key, model, last.params, now, 4)
    pf.hub_table(ahead, target="wk inc flu hosp").to_csv(output.with_suffix(".csv"), index=False)

    figure, panels = plt.subplots(3, 2, figsize=(11, 9), layout="constrained")
    for ax, (code, name) in zip(panels.flat, SHOWN.items(), strict=False):
        pf.plot.fans(season, final, name=code, ax=ax).set(title=name, ylabel="admissions a week")
    pf.plot.scores(season, log=True, ax=panels[2, 0])
    pf.plot.calibration(season, ax=panels[2, 1])
    figure.savefig(output)
    print(f"Saved {output}.")


if __name__ == "__main__":
    main()
