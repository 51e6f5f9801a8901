"""Particle MCMC, by effective samples a second."""

import numpy as np

from benchmarks import problems
from benchmarks.compare import Case, time_libraries
from jaxpf.inference.bayes.mixing import effective_size

# At this count the log-likelihood's variance is near 1.
CASE = Case("pmmh", 150, target=5, rounds=3, ess_threshold=0.5, peers=("particles",))


def report(particles_python: str) -> bool:
    """Print both libraries' rates. False if their posterior means differ."""
    print(f"\nPMMH on AR(1), {CASE.num_particles} particles, chains of {problems.WARMUP} + {problems.DRAWS}")
    print(f"  {'':10}{'s a chain':>11}{'ESS a chain':>13}{'ESS a second':>14}{'mean of phi':>13}")
    rates, means, variance = [], [], 0.0
    for library, (seconds, _, draws) in time_libraries(CASE, particles_python).items():
        size = float(effective_size(draws))
        rates.append(size / len(draws) / seconds)
        means.append(draws.mean())
        variance += draws.var() / size
        print(f"  {library:10}{seconds:11.2f}{size / len(draws):13.0f}{rates[-1]:14.1f}{means[-1]:13.3f}")
    ratio = rates[0] / rates[1]
    print(f"  {ratio:.1f} times; target {CASE.target:g}: {'met' if ratio >= CASE.target else 'MISSED'}")
    if not (agree := bool(abs(means[0] - means[1]) <= 4 * np.sqrt(variance))):
        print("  WRONG: the posterior means differ")
    return agree
