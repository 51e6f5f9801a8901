"""Run the benchmarks. A missed speed target is printed; only a wrong answer is an error."""

import argparse
import os
import sys

from benchmarks import precision, quasi_random

# Several processes share the device, so none may reserve it all.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax

from benchmarks import (
    chains,
    cliffs,
    compare,
    cores,
    efficiency,
    fit_race,
    fitting,
    footprint,
    live,
    look_ahead,
    many_series,
    mechanistic,
    posteriors,
    reading,
    scaling,
)
from benchmarks.compare import Case

CASES = (
    Case("ar1", 1_000, target=4, rounds=41),
    Case("ar1", 10_000, target=4, rounds=21),
    Case("ar1", 100_000, target=6.5, rounds=7, also=("likelihood",)),
    Case("ar1", 1_000_000, target=6.5, rounds=3, also=("likelihood",)),
    Case("ar1", 100_000, target=6, rounds=7, ess_threshold=0.5, also=("likelihood",)),
    Case("volatility", 100_000, target=5, rounds=5),
    Case("tracking", 100_000, target=5, rounds=5),
    Case("surface", 10_000, target=8, rounds=3),
    Case("smoothing", 10_000, target=3, rounds=15, peers=("particles", "cuthbert"), answer="smoothed mean"),
    Case("london", 5_000, target=5, rounds=7, peers=("pypomp",)),
    Case("dacca", 5_000, target=4, rounds=3, peers=("pypomp",)),
    Case("towns", 2_000, target=3, rounds=2, peers=("pypomp",)),
    Case("if2_ar1", 10_000, target=2, rounds=7, peers=("pypomp",)),
    Case("if2_dacca", 2_000, target=2, rounds=3, peers=("pypomp",)),
    Case("sonar", 200_000, target=3, rounds=2, peers=("particles",), answer="log evidence"),
    Case("sonar", 200_000, target=1, rounds=2, peers=("blackjax",), answer="log evidence"),
)
OTHERS = {
    "filters": efficiency.report,
    "look_ahead": look_ahead.gains,
    "chooser": look_ahead.choices,
    "quasi": quasi_random.gains,
    "quasi_series": quasi_random.over_series,
    "floor": quasi_random.floor,
    "auto": quasi_random.automatic,
    "quasi_surface": quasi_random.surface,
    "quasi_pmmh": quasi_random.sterling_chains,
    "nuts": posteriors.beside_nuts,
    "seir_posterior": posteriors.beside_pmmh,
    "fits": fitting.report,
    "fit_race": fit_race.report,
    "members": many_series.members,
    "places": many_series.places,
    "footprint": footprint.report,
    "online": live.report,
    "reading": reading.report,
    "scaling": scaling.report,
    "cores": cores.report,
    "sizes": cliffs.sizes,
    "styles": cliffs.styles,
    "stock_samplers": cliffs.stock_samplers,
    "samplers": mechanistic.samplers,
    "builder": mechanistic.builder,
    "gillespie": mechanistic.gillespie,
}


def main() -> int:
    names = [*dict.fromkeys(case.problem for case in CASES), "pmmh", "precision", *OTHERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {names}; all by default")
    parser.add_argument("--particles-python", required=True, help="an interpreter that has particles")
    parser.add_argument("--most-particles", type=float, default=float("inf"), help="skip larger comparisons")
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"no benchmark is called {sorted(unknown)}")
    chosen = options.names or names
    sys.stdout.reconfigure(line_buffering=True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    cases = [
        case for case in CASES if case.problem in chosen and case.num_particles <= options.most_particles
    ]
    right = [compare.report(case, options.particles_python) for case in cases]
    right += [chains.report(options.particles_python)] if "pmmh" in chosen else []
    right += [precision.report(options.particles_python)] if "precision" in chosen else []
    right += [report() for name, report in OTHERS.items() if name in chosen]
    return 0 if all(right) else 1


if __name__ == "__main__":
    sys.exit(main())
