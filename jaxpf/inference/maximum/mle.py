"""Maximum likelihood: choosing a search that suits the model, and chaining searches."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Unpack

import optax
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.archive import FilePath
from jaxpf.base.checks import require_count
from jaxpf.base.errors import ConvergenceWarning
from jaxpf.base.records import PyTree
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.engine.keys import as_key, root_seed
from jaxpf.filters.options import FilterOptions, as_filter
from jaxpf.filters.problem import make_problem
from jaxpf.inference.checkpoints import settled_for
from jaxpf.inference.long_run import Monitor, warn_interrupted
from jaxpf.inference.maximum.fit import Fit, make_fit
from jaxpf.inference.maximum.global_search import Plan, search_globally
from jaxpf.inference.maximum.local_search import INTERRUPTED, LocalSearches
from jaxpf.inference.maximum.objective import Effort
from jaxpf.inference.maximum.starts import Box, as_box, with_box_names
from jaxpf.inference.target import make_target
from jaxpf.statespace.model import Model

_LOCAL_METHODS = ("gradient", "derivative_free")
_METHODS = ("auto", "iterated_filtering", *_LOCAL_METHODS)


def mle(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int,
    *,
    free: Sequence[str] | None = None,
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 300,
    tolerance: float = 0.025,
    replicates: int = 8,
    box: Box | None = None,
    num_starts: int | None = None,
    num_iterations: int | None = None,
    perturbation: float | Mapping[str, float] | None = None,
    cooling: float | None = None,
    initial_only: Sequence[str] | None = None,
    refine: str | None = "auto",
    resume: Fit | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_every: float = 60,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    **options: Unpack[FilterOptions],
) -> Fit:
    """Maximise the likelihood, starting from ``params``.

    The gradient search follows the filter's estimate of the score, with Polyak averaging at the
    top. Iterated filtering (IF2) needs only a simulator, and suits distant starts. The
    derivative-free search fits quadratics to log-likelihoods on common random numbers. Standard
    errors come from the observed information I = -(d/d theta)^2 log L, as sqrt(diag(I^-1)).

    It warns if it cannot confirm a maximum. Ctrl-C ends it with what it has. The arguments from
    ``box`` to ``checkpoint_every`` belong to iterated filtering.

    Args:
        key, model, data, num_particles: As in `particle_filter`.
        params: The start, and the values of the parameters that are not free.
        free: The names to estimate. By default, all that ``params`` or ``box`` gives.
        method: ``"gradient"``, ``"iterated_filtering"`` or ``"derivative_free"``. ``"auto"`` takes the
            gradient where the model has one, unless an option of iterated filtering is given.
        optimizer: An Optax optimiser for the gradient, on the unconstrained scale.
        max_iterations: The most steps of a gradient or derivative-free search.
        tolerance: Those stop when the Monte Carlo error is this share of a standard error.
        replicates: The filters that give each final log-likelihood.
        box: ``{name: (lower, upper)}``, from which starts are drawn uniformly.
        num_starts: How many searches: 10 with a box, and otherwise 1.
        num_iterations: Passes over the data; 100 by default.
        perturbation: The standard deviation of a parameter's step at each observation, on the
            unconstrained scale; one number, or some by name. By default 0.2 / sqrt(observations).
        cooling: The fraction of it that is left after 50 iterations; 0.5 by default.
        initial_only: The names to perturb at ``t0`` alone. By default, those that only ``initial`` reads.
        refine: The search that goes on from the best end, and gives standard errors: ``"gradient"``,
            ``"derivative_free"`` or None. ``"auto"`` takes the first that suits.
        resume: An earlier fit, whose searches go on for ``num_iterations`` more.
        checkpoint: A file to save the searches in. If it exists, the same call resumes from it.
        checkpoint_every: The seconds between saves.
        progress: Whether to show a progress bar. By default, only on a terminal.
        mesh: Devices to share out the starts of iterated filtering, and the points of a
            derivative-free search. A gradient search runs one filter at a time, on one device.
        **options: A `Filter` as ``filter``, or any of its fields. Iterated filtering honours them all,
            but always drops the particles that turn invalid during its passes, and needs a ``kind``
            to be ``particlewise``. ``quasi_random`` is ``"auto"`` by default, and is decided at the start.

    Returns:
        A `Fit`: the estimate, its errors, and whether it has converged.

    References:
        Ionides, Nguyen, Atchade, Stoev and King (2015), Inference for dynamic and latent variable
        models via iterated, perturbed Bayes maps, PNAS 112.

        Polyak and Juditsky (1992), Acceleration of stochastic approximation by averaging, SIAM
        Journal on Control and Optimization 30.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> ys = pf.simulate(key, model, {"phi": 0.6}, 50).observations
    >>> fit = pf.mle(key, model, {"phi": 0.0}, ys, 2000)
    >>> fit.converged, list(fit.to_dataframe().index)
    (True, ['phi'])
    """
    key = as_key(key)
    if not tolerance >= 0:
        raise ValueError(f"`tolerance` cannot be negative, but is {tolerance}.")
    max_iterations = require_count(max_iterations, "max_iterations")
    effort = Effort(
        max_iterations, tolerance, require_count(replicates, "replicates", 2), progress, optimizer
    )
    box = None if box is None else as_box(box)
    plan = Plan(box, num_starts, perturbation, cooling, initial_only, num_iterations, resume, checkpoint)
    _check_choice(method, refine, plan, effort)
    if free is None and (before := getattr(resume, "_continuation", None)):
        free = before.names
    problem = make_problem(model, data, num_particles, as_filter(mle, options, "auto")).batched(mesh)
    target = make_target("mle", key, problem, with_box_names(params, box), free)
    target = settled_for(target, checkpoint, "mle")
    local = LocalSearches(root_seed(key), target, effort)
    if "gradient" in (method, refine) or optimizer is not None:
        local.require_gradient()

    estimate = None
    if method in _LOCAL_METHODS:
        estimate = local.run(method, target.start())
    elif method == "auto" and refine == "auto" and not plan.given:
        estimate = local.try_gradient(target.start())
    if estimate is None:
        monitor = Monitor("mle", progress, checkpoint, checkpoint_every)
        estimate = local.refine(search_globally(key, target, plan, effort.replicates, monitor), refine)

    if estimate.interrupted:
        estimate = estimate.doubted(INTERRUPTED)
        warn_interrupted("The fit is where the search had got to.", depth=1)
    elif not estimate.verdict.converged:
        message = f"The fit has not converged. {estimate.verdict.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return make_fit(target, estimate)


def _check_choice(method: str, refine: str | None, plan: Plan, effort: Effort) -> None:
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {list(_METHODS)}, not {method!r}.")
    if refine not in (None, "auto", *_LOCAL_METHODS):
        raise ValueError(f"`refine` must be None or one of {['auto', *_LOCAL_METHODS]}, not {refine!r}.")
    if method in _LOCAL_METHODS and (given := plan.given + ["refine"] * (refine in _LOCAL_METHODS)):
        raise ValueError(
            f"`{given[0]}` belongs to iterated filtering. To run that first, pass "
            f"method='iterated_filtering' and refine={method!r}."
        )
    if effort.optimizer is not None and method != "gradient" and {method, refine} & {"derivative_free", None}:
        raise ValueError("`optimizer` follows the gradient, which this search does not use.")
