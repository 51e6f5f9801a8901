"""Sequential Monte Carlo for a fixed target: posteriors, evidence, optimisation and ABC."""

from jaxpf.samplers.approximate import abc
from jaxpf.samplers.bridges import ibis, tempering
from jaxpf.samplers.general import population_monte_carlo, smc
from jaxpf.samplers.results import Outcome, SamplerResult

__all__ = ["Outcome", "SamplerResult", "abc", "ibis", "population_monte_carlo", "smc", "tempering"]
