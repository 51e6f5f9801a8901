"""The commands about parameters: surface, fit and sample."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

import jaxpf as pf
from jaxpf.base.display import describe
from jaxpf.cli import inputs
from jaxpf.cli.draws import MAX_DRAWS, write_draws
from jaxpf.cli.messages import tell
from jaxpf.cli.options import Request
from jaxpf.cli.output import as_text, panels_of, report
from jaxpf.cli.startup import mesh_for
from jaxpf.cli.states import LEVELS, state_panels
from jaxpf.inference.bayes.laws import Laws
from jaxpf.inference.checkpoints import saved_call
from jaxpf.statespace.constraints import Bounds
from jaxpf.statespace.model import Model

_PLOTTED_PARTICLES = 10_000
# The fewest filters that pf.posterior has for the devices to share.
_POPULATION = 128
_NAMES = "Normal LogNormal Uniform Beta Gamma InverseGamma Exponential HalfNormal StudentT"
_LAWS: dict[str, Any] = {name.lower(): getattr(pf.random, name) for name in _NAMES.split()}


def surface(request: Request) -> None:
    """The ``surface`` command."""
    grid = {name: _axis(name, text) for name, text in inputs.pairs(request.grid, "--grid").items()}
    options = inputs.filter_options(request) | request.chosen("replicates")
    options["mesh"] = mesh_for(math.prod(map(len, grid.values())), request.devices)
    result = pf.likelihood_surface(*inputs.load(request), request.particles, grid=grid, **options)
    table = result.to_dataframe()
    highest = table["log_likelihood"].max()
    summary = f"{as_text(table)}\nHighest log-likelihood {highest:.3f}, at {describe(result.best)}."
    facts = {"log_likelihood": highest, "params": result.best, "table": table}
    facts["quasi_random"] = result.quasi_random
    report(request, facts, summary, table, lambda ax: pf.plot.surface(result, ax=ax))


def fit(request: Request) -> None:
    """The ``fit`` command."""
    mesh = mesh_for(request.starts or (10 if request.box else 1), request.devices)
    given = inputs.load(request, guess=True)
    ranges = inputs.pairs(request.box, "--box")
    box = {name: inputs.numbers(text, ":", f"--box {name}", 2) for name, text in ranges.items()}
    options = request.chosen("free", "checkpoint", num_starts="starts", num_iterations="iterations")
    options |= {"method": request.method.replace("-", "_"), "box": box or None, "mesh": mesh}
    options |= inputs.filter_options(request)
    result = pf.mle(given.key, given.model, given.params, given.data, request.particles, **options)
    table = result.to_dataframe()
    fields = "log_likelihood log_likelihood_error aic params standard_errors converged message method"
    fields += " monte_carlo_errors covariance on_boundary on_ridge num_particles interrupted quasi_random"
    facts = {name: getattr(result, name) for name in fields.split()} | {"notes": given.data.notes}
    panels = []
    if request.plot:
        given = given._replace(params=result.params)
        count = request.particles or max(result.num_particles or 0, _PLOTTED_PARTICLES)
        filtered = pf.particle_filter(*given, count, quantiles=LEVELS, filter=result.filter)
        panels = state_panels(request, filtered, given.data)
    report(request, facts, result.summary(), table, *panels, lambda ax: pf.plot.trace(result, ax=ax))
    if request.save_draws:
        write_draws(request.save_draws, result.draws(given.key, MAX_DRAWS))


def sample(request: Request) -> None:
    """The ``sample`` command."""
    mesh = mesh_for(_POPULATION if request.method == "posterior" else request.chains, request.devices)
    given = inputs.load(request, guess=True)
    filtering = inputs.filter_options(request)
    free = list(request.free or given.params)
    laws, uniform = read_priors(request.prior, given.model, free)
    options = request.chosen("checkpoint", "min_ess") | filtering | {"mesh": mesh}
    if request.method == "posterior":
        options["prior"] = laws | uniform
    elif request.min_ess:
        raise ValueError("--min-ess belongs to --method posterior. The others take --samples.")
    else:
        # As a density, which leaves the model's constraints as the checkpoints of earlier releases have them.
        options |= request.chosen(num_samples="samples", num_chains="chains")
        options |= {"free": free, "log_prior": Laws(laws).__call__}
        options |= {} if request.method == "smc2" else {"num_warmup": request.warmup}
    is_gibbs = request.method == "particle-gibbs"
    if is_gibbs and filtering:
        raise ValueError(f"Particle Gibbs has a filter of its own, and takes no {list(filtering)}.")
    method = request.method.replace("-", "_")
    count = request.particles
    if count is None and method not in ("pmmh", "posterior"):
        count = saved_call(request.checkpoint, method).get("num_particles")
        count = count or (50 if is_gibbs else pf.tune_num_particles(*given, **filtering))
    result = getattr(pf, method)(*given, count, **options)
    count = result.num_particles or count
    tell(f"Sampled with {count:,} particles." if count else "Sampled with the exact likelihood.")
    table = result.to_dataframe()
    fields = "r_hat ess acceptance_rate log_evidence log_evidence_error message method interrupted"
    fields += " ess_tail converged sampler pareto_k"
    facts = {name: getattr(result, name) for name in fields.split()}
    facts |= {"num_particles": count, "quasi_random": result.quasi_random, "notes": given.data.notes}
    facts["mean"] = jax.tree.map(lambda draws: np.asarray(draws, float).mean(axis=(0, 1)), result.samples)
    facts["sd"] = jax.tree.map(lambda draws: np.asarray(draws, float).std(axis=(0, 1)), result.samples)
    figure = "prior_and_posterior" if method == "posterior" else "trace"
    panels = panels_of(request, table, lambda name, ax: getattr(pf.plot, figure)(result, name=name, ax=ax))
    report(request, facts, result.summary(), table, *panels)


def _axis(name: str, text: str) -> np.ndarray:
    if ":" not in text:
        return np.array(inputs.numbers(text, ",", f"--grid {name}"))
    low, high, count = inputs.numbers(text, ":", f"--grid {name}", 3)
    if not count.is_integer() or not 1 <= count <= 10**6:
        raise ValueError(f"--grid {name} ends in the number of points, from 1 to a million, not {count:g}.")
    return np.linspace(low, high, int(count))


def read_priors(items: Iterable[str], model: Model, free: Sequence[str]) -> tuple[dict, dict]:
    """The laws of --prior, and uniform ones for the other free parameters."""
    laws = {name: _law(name, text) for name, text in inputs.pairs(items, "--prior").items()}
    if stray := [name for name in laws if name not in free]:
        raise ValueError(f"--prior names {stray[0]!r}, which is not among the free parameters {list(free)}.")
    uniform = {}
    for name in (name for name in free if name not in laws):
        bounds = model.constraints.get(name)
        if not (isinstance(bounds, Bounds) and math.isfinite(bounds.upper - bounds.lower)):
            example = f"--prior '{name}=lognormal(0,1)'"
            raise ValueError(f"{name!r} is unbounded, so it needs a prior, as in {example}.")
        uniform[name] = pf.random.Uniform(bounds.lower, bounds.upper)
    return laws, uniform


def _law(name: str, text: str) -> Any:
    """A distribution; or a function that gives one, if some arguments are parameters' names."""
    found = re.fullmatch(r"(\w+) *\((.*)\)", text)
    if not found or (kind := _LAWS.get(found[1].lower())) is None:
        raise ValueError(f"--prior {name} must be LAW(A,B), with one of {list(_LAWS)}, not {text!r}.")
    words, fields = [word.strip() for word in found[2].split(",")], list(kind.__dataclass_fields__)
    if len(words) != len(fields):
        raise ValueError(f"--prior {name} must be {found[1]}({','.join(fields)}), not {text!r}.")
    values = [
        word if word.isidentifier() else inputs.numbers(word, ",", f"--prior {name}")[0] for word in words
    ]
    if any(isinstance(value, str) for value in values):
        return lambda params: kind(*(params[value] if isinstance(value, str) else value for value in values))
    # An invalid law has the density NaN. A normal one without spread is valid, but is no prior.
    if math.isnan(kind(*values).log_prob(0.5)) or (fields[-1].endswith("sd") and not values[-1]):
        raise ValueError(f"--prior {name}: {text} is not a distribution.")
    return kind(*values)
