"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

This file settles the filter and the starts: from the caller's arguments, from a checkpoint, or after a search
for the posterior mode. `jaxpf.inference.bayes.pseudo_marginal` has the chains.
"""

from collections.abc import Sequence
from typing import Unpack

from jax import Array
from jax.sharding import Mesh

from jaxpf.base.archive import FilePath
from jaxpf.base.checks import require_count
from jaxpf.base.records import PyTree
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.hardware import hardware
from jaxpf.engine.shards import as_shards
from jaxpf.filters.checking import after_filter
from jaxpf.filters.options import FilterOptions, as_filter, require_unbiased
from jaxpf.filters.problem import make_problem
from jaxpf.inference.bayes.chains import run_chains
from jaxpf.inference.bayes.laws import PriorLaws
from jaxpf.inference.bayes.posterior import Posterior
from jaxpf.inference.bayes.prior import LogPrior, make_prior, target_and_prior
from jaxpf.inference.bayes.pseudo_marginal import PanelChains, PseudoMarginal
from jaxpf.inference.bayes.set_up import filter_at_mode, starts_apart
from jaxpf.inference.checkpoints import saved_call, settled_for, with_saved_filter
from jaxpf.inference.filter_choice import Demand, choose_filter
from jaxpf.inference.long_run import Monitor
from jaxpf.inference.unit_points import unit_points
from jaxpf.smoothing.ffbs import require_true_parents
from jaxpf.statespace.model import Model
from jaxpf.tracing.keys import as_key, root_seed

_USUAL_ITERATIONS = 1500
# A caller who gives the particles and less warm-up than this is relying on the start.
_WARMUP_TO_START_APART = 200


def pmmh(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int | None = None,
    *,
    prior: PriorLaws | None = None,
    log_prior: LogPrior | None = None,
    free: Sequence[str] | None = None,
    num_samples: int = 1000,
    num_warmup: int = 500,
    num_chains: int = 4,
    paths: bool = False,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> Posterior:
    """Sample the posterior of the parameters of any model, with chains that start near ``params``.

    This is particle marginal Metropolis-Hastings, a pseudo-marginal method. A random walk proposes
    theta', a filter estimates its likelihood as L', and the chain moves there with probability

        min(1, L' p(theta') / (L p(theta))),

    where L is the estimate with which theta was accepted. The draws follow the exact posterior for
    any number of particles, but too few make the chain stick. Ctrl-C ends the run with the draws
    so far. For a `Panel`, each unit's own parameters have a step and a test of their own.

    Args:
        key, model, data: As in `particle_filter`.
        params: The values of the parameters that are not free, and the point around which the chains start,
            a few standard errors apart. With ``num_particles`` and under 200 warm-up steps, they start at it.
        num_particles: By default, the filter and its size are chosen for a log-likelihood variance a little
            under 1 at the posterior's mode.
        prior: ``{name: distribution}`` for the free parameters, as in `posterior`.
        log_prior: In its place, ``(params) -> scalar``: a log density on the natural scale, up to a constant.
        free: With ``log_prior``, the names to sample. By default, all that ``params`` gives.
        num_samples: The draws to keep from each chain.
        num_warmup: The iterations before those, during which alone the proposal adapts.
        num_chains: How many chains, which run as one batch.
        paths: Whether to keep a path of the hidden states with each draw.
        checkpoint: A file to save the run in. If it exists, the same call resumes from it, and may
            ask for more samples.
        checkpoint_every: The seconds between saves.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
        mesh: Devices to share out the chains.
        **options: A `Filter` as ``filter``, or any of its fields. ``quasi_random`` is ``"auto"`` by
            default, and a long run then takes the filter that trials show to be best.

    Returns:
        A `Posterior`, whose ``samples`` have axes (chain, draw).

    References:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods, Journal of
        the Royal Statistical Society B 72.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> pf.pmmh(key, model, {"phi": 0.0}, [1.0, 2.0], 20, log_prior=lambda params: 0.0).samples["phi"].shape
    (4, 1000)
    """
    key = as_key(key)
    filter = as_filter(pmmh, options, "auto")
    require_unbiased(filter, "pf.pmmh")
    saved = saved_call(checkpoint, "pmmh")
    count = num_particles
    if count is None:
        count = saved.get("num_particles", hardware(as_shards(mesh)).small_filter)
    problem = make_problem(model, data, count, filter).batched(mesh)
    target, log_prior = target_and_prior("pmmh", key, problem, params, free, prior, log_prior)
    target = target.with_problem(with_saved_filter(target.problem, checkpoint, "pmmh", num_particles is None))
    panel = target.problem.panel
    if paths and panel:
        raise ValueError("`paths` are kept for one series. For a panel, give pf.smooth some of the draws.")
    if paths:
        require_true_parents(filter, "With `paths`, pf.pmmh")
    after_filter(target.problem, target.params)
    target, origin = settled_for(target, checkpoint, "pmmh"), target.start()
    # The choice must not depend on `num_samples`, since a resumed run may ask for more.
    work = require_count(num_chains, "num_chains") * _USUAL_ITERATIONS, num_chains
    if num_particles is None and not saved:
        target, mode = filter_at_mode(root_seed(key), make_prior(target, log_prior), *work)
        origin = starts_apart(root_seed(key), make_prior(target, log_prior), mode, num_chains)
    elif not saved:
        demand = Demand(work[0], 1.0, keeps_count=True, together=num_chains, ceiling=1.0)
        target = target.with_problem(choose_filter(root_seed(key), target.problem, [target.params], demand))
        if num_chains > 1 and require_count(num_warmup, "num_warmup", least=0) >= _WARMUP_TO_START_APART:
            origin = starts_apart(root_seed(key), make_prior(target, log_prior), origin, num_chains)
    arguments = key, make_prior(target, log_prior), origin, num_warmup, num_chains, bool(paths)
    job: PseudoMarginal
    if panel and not all((points := unit_points(target, panel.names)).shared):
        job = PanelChains.checked(*arguments, points)
    else:
        job = PseudoMarginal.checked(*arguments)
    return run_chains(key, job, data, num_samples, Monitor("pmmh", progress, checkpoint, checkpoint_every))
