"""An AR(1) and a random walk under the optimal proposal: why to resample, and what smoothing adds."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxpf as pf

BLUE, ORANGE = "#0072B2", "#D55E00"
MODELS = {
    "AR(1)": (pf.models.ar1(), {"phi": 0.6}),
    "Random walk": (pf.models.local_level(0, 1), {"level_variance": 1, "observation_variance": 1}),
}


def study(name: str, num_particles: int, top: plt.Axes, bottom: plt.Axes) -> None:
    key, (model, params) = jax.random.key(0), MODELS[name]
    truth = pf.simulate(key, model, params, 100)
    problem = key, model, params, truth.observations, num_particles
    never = pf.particle_filter(*problem, proposal="optimal", ess_threshold=0)
    filtered = pf.particle_filter(*problem, proposal="optimal", ess_threshold=0.3)
    smoothed = pf.smooth(*problem, proposal="optimal", ess_threshold=0.3)
    exact = pf.exact.kalman_filter(model, params, truth.observations)
    print(
        f"log-likelihood {filtered.log_likelihood:.2f} for the {name}: exactly {exact.log_likelihood:.2f}, "
        f"and {never.log_likelihood:.2f} without resampling"
    )

    top.semilogy(filtered.times, filtered.ess, color=BLUE, label="resampling below 0.3 N")
    top.semilogy(never.times, never.ess, color=ORANGE, label="no resampling")
    top.axhline(0.3 * num_particles, color="grey", linestyle=":")
    top.set(title=name, ylabel="effective sample size")
    bottom.plot(filtered.times, truth.states, ".", color="black", markersize=4, label="true state")
    for label, result, colour in (("filtered", filtered, BLUE), ("smoothed", smoothed, ORANGE)):
        mean, reach = np.asarray(result.mean), 1.96 * np.sqrt(result.variance)
        error = np.sqrt(np.mean((mean - truth.states) ** 2))
        bottom.plot(filtered.times, mean, color=colour, linewidth=1, label=f"{label}, RMSE {error:.2f}")
        bottom.fill_between(filtered.times, mean - reach, mean + reach, color=colour, alpha=0.15, linewidth=0)
    bottom.set(xlabel="time", ylabel="state, with 95% bands")
    bottom.margins(y=0.2)
    top.legend(frameon=False, loc="center right")
    bottom.legend(frameon=False, ncols=3, loc="lower center", fontsize="small")


def main(num_particles: int = 1_000, output: Path = Path("output/optimal_proposal.png")) -> None:
    figure, panels = plt.subplots(2, 2, figsize=(12, 6.5), sharex=True, layout="constrained")
    for name, column in zip(MODELS, panels.T, strict=True):
        study(name, num_particles, *column)
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output)
    print(f"Saved {output}.")


if __name__ == "__main__":
    main()
