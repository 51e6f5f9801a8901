"""Stochastic volatility: learn a twisting once, and compare its likelihoods with the bootstrap filter's."""

from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxpf as pf

BLUE, ORANGE = "#0072B2", "#D55E00"
PARAMS = {"phi": 0.97, "sigma": 0.17, "beta": 0.65}


def main(num_particles: int = 500, output: Path = Path("output/twisted_volatility.png")) -> None:
    key, model = jax.random.key(0), pf.models.stochastic_volatility()
    returns = pf.simulate(key, model, PARAMS, 500).observations
    problem = model, PARAMS, returns, num_particles
    learnt = pf.iterated_auxiliary_filter(key, *problem)
    print(f"log-likelihood {learnt.log_likelihood:.2f}")

    def replicates(**options: Any) -> jax.Array:
        return jax.vmap(lambda key: pf.log_likelihood(key, *problem, **options))(jax.random.split(key, 100))

    estimates = {"bootstrap": replicates(), "twisted": replicates(proposal=learnt.twisting)}
    figure, (series, spread) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=(2, 1), layout="constrained")
    series.plot(learnt.times, returns, color="grey", linewidth=0.6)
    series.set(title="Simulated daily returns", xlabel="day", ylabel="per cent")
    bins = np.histogram_bin_edges(np.concatenate(list(estimates.values())), 40)
    for (label, values), colour in zip(estimates.items(), (ORANGE, BLUE), strict=True):
        print(f"{label} filter: standard deviation {np.std(values):.3f} over {len(values)} runs")
        spread.hist(values, bins, color=colour, alpha=0.7, label=label)
    spread.set(title=f"{num_particles} particles", xlabel="log-likelihood", ylabel="runs")
    spread.locator_params(axis="x", nbins=4)
    spread.legend(frameon=False)
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output)
    print(f"Saved {output}.")


if __name__ == "__main__":
    main()
