"""Maximum likelihood: choosing a search that suits the model, and chaining searches."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import jax
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh

from jaxpf.base.archive import FilePath
from jaxpf.base.checks import require_count
from jaxpf.base.errors import option
from jaxpf.base.progress import progress_bar
from jaxpf.base.records import PyTree
from jaxpf.engine.feynman_kac import FeynmanKac
from jaxpf.filters.checking import after_filter
from jaxpf.filters.options import FilterOptions, as_filter
from jaxpf.filters.problem import make_problem
from jaxpf.inference.adaptive_likelihood import AdaptiveLikelihood
from jaxpf.inference.checkpoints import Checkpoints, Invocation, Run, held_in, settled_for
from jaxpf.inference.exact_likelihood import has_one_path
from jaxpf.inference.filter_likelihood import checked_budget
from jaxpf.inference.journal import DivergedError, Journal
from jaxpf.inference.long_run import Monitor
from jaxpf.inference.maximum import searches
from jaxpf.inference.maximum.by_units import search_for
from jaxpf.inference.maximum.estimate import INTERRUPTED
from jaxpf.inference.maximum.fit import Fit
from jaxpf.inference.maximum.if2_runs import Plan, fit_by_if2, usual_particles, with_one_search
from jaxpf.inference.maximum.starts import Box, as_box, with_box_names
from jaxpf.inference.maximum.verdict import announce, conclude
from jaxpf.inference.target import make_target
from jaxpf.statespace.model import Model
from jaxpf.statespace.panels.each import by_parameter
from jaxpf.tracing.keys import as_key, root_seed

_BUDGETED_FILTERS = 2000
# What marks the checkpoint of a search that did not start with iterated filtering.
_METHOD = "method"
_LOCAL_METHODS = ("gradient", "derivative_free")
_METHODS = ("auto", "iterated_filtering", *_LOCAL_METHODS)


def mle(
    key: Array,
    model: Model | FeynmanKac,
    params: PyTree,
    data: PyTree,
    num_particles: int | None = None,
    *,
    free: Sequence[str] | None = None,
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 300,
    tolerance: float = 0.025,
    replicates: int = 8,
    budget: float | None = None,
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

    The default search is derivative-free, and needs no tuning. It measures each parameter's scale,
    approaches the maximum by Fisher scoring and CMA-ES, and ends with Newton steps. It then looks around for
    a higher point, and checks the standard errors. With many parameters and an expensive likelihood, it
    starts with iterated filtering (IF2). The covariance is the inverse of the observed information, -(d/d
    theta)^2 log L.

    For a `Panel`, each unit's own parameters are searched on its likelihood alone, so the cost is in
    proportion to the units. Iterated filtering then passes through them in turn.

    The function warns if it cannot confirm a maximum. Ctrl-C ends the search, and returns the best estimate
    so far. The arguments from ``box`` to ``resume`` belong to iterated filtering.

    Args:
        key, model, data: These are as in `particle_filter`.
        params: The starting values, and the values of the parameters that are not free.
        num_particles: The size of the filters that end the search. By default they start small and grow
            as precision requires, and the search takes any better filter that a trial shows. A model
            whose state makes no draw gets one particle.
        free: The names of the parameters to estimate. By default, all that ``params`` or ``box`` gives.
        method: ``"derivative_free"`` uses only the log-likelihood's values, ``"iterated_filtering"`` starts
            with IF2, and ``"gradient"`` follows the score to the nearest maximum. ``"auto"`` chooses between
            the first two, unless an option belongs to one method.
        optimizer: An Optax optimiser that takes the first steps of the gradient search, on the
            unconstrained scale.
        max_iterations: The most iterations of all the searches but IF2.
        tolerance: The Monte Carlo error to aim for, as a share of a standard error. When that is expensive,
            the search settles for up to four times as much, and after about half a minute of a core for six.
        replicates: The number of filters that give each final log-likelihood.
        budget: The most particle-steps (particles times transitions) of all the searches but IF2. The
            default is 3e10, or that of 2,000 filters of ``num_particles`` if it is more, and it grows with
            over 8 free parameters, or a panel of over 25 units. On an H100, it is a hundred times as large.
        box: ``{name: (lower, upper)}``, from which starts are drawn uniformly.
        num_starts: The number of searches: by default 10 with a box, and otherwise 1.
        num_iterations: The number of passes over the data; 100 by default.
        perturbation: The standard deviation of a parameter's step at each observation, on the
            unconstrained scale; one number, or some by name. By default it is measured at the start.
        cooling: The fraction of the perturbation that is left after 50 iterations; 0.5 by default.
        initial_only: The names to perturb at ``t0`` alone. By default, those that only ``initial`` reads.
        refine: The search that goes on from the best end, and gives standard errors: ``"gradient"``,
            ``"derivative_free"`` or None. ``"auto"`` takes what the default search would.
        resume: An earlier fit, whose searches go on for ``num_iterations`` more. After another method, one
            search starts from its estimate.
        checkpoint: A file to save every stage in. If it exists, the same call resumes from it.
        checkpoint_every: The seconds between saves.
        progress: Whether to show a progress bar. By default it is shown on a terminal or in a notebook.
        mesh: Devices that share the starts of iterated filtering, and the points of a derivative-free
            search. Gradients are taken on one device.
        **options: A `Filter` as ``filter``, or any of its fields. Iterated filtering honours them all,
            but always drops the particles that turn invalid during its passes, and needs a ``kind``
            to be ``particlewise``. ``quasi_random`` is ``"auto"`` by default.

    Returns:
        A `Fit`: the estimate, its errors, and whether it has converged.

    References:
        Hansen and Ostermeier (2001), Completely derandomized self-adaptation in evolution strategies,
        Evolutionary Computation 9.

        Ionides, Nguyen, Atchade, Stoev and King (2015), Inference for dynamic and latent variable
        models via iterated, perturbed Bayes maps, PNAS 112.

    >>> import jax, jaxpf as pf
    >>> key, model = jax.random.key(0), pf.models.ar1()
    >>> ys = pf.simulate(key, model, {"phi": 0.6}, 50).observations
    >>> fit = pf.mle(key, model, {"phi": 0.0}, ys)
    >>> fit.converged, list(fit.to_dataframe().index)
    (True, ['phi'])
    """
    key = as_key(key)
    if not tolerance >= 0:
        raise ValueError(f"`tolerance` cannot be negative, but is {tolerance}.")
    box = None if box is None else as_box(box)
    plan = Plan(box, num_starts, perturbation, cooling, initial_only, num_iterations, resume, checkpoint)
    held = held_in(checkpoint, "mle")
    # A file of iterated filtering resumes as that, whatever made it so.
    asked = [
        name for name in plan.given if name != "checkpoint" or (held and _METHOD not in held.metadata["call"])
    ]
    before = getattr(resume, "_continuation", None)
    if free is None and isinstance(resume, Fit) and resume._approximation:
        free = resume._approximation.transform.names
    count = num_particles
    if count is None:
        count = before.particles.shape[1] if before else usual_particles(checkpoint, "mle", mesh)
    if isinstance(resume, Fit) and before is None:
        params, plan = resume.params, plan._replace(resume=None)
    problem = make_problem(model, data, count, as_filter(mle, options, "auto")).batched(mesh)
    max_iterations = require_count(max_iterations, "max_iterations")
    replicates = require_count(replicates, "replicates", 2)
    _check_choice(method, refine, asked, optimizer)
    uses_gradient = "gradient" in (method, refine) or optimizer is not None
    target = make_target("mle", key, problem, with_box_names(by_parameter(params), box), free)
    particles = _BUDGETED_FILTERS * (num_particles or count * uses_gradient)
    budget = checked_budget(budget, problem, particles, len(target.transform.labels))
    if uses_gradient:
        searches.require_gradient(target)
    if method == "auto" and (asked or refine != "auto"):
        method = "iterated_filtering"
    elif method == "auto":
        usual = "iterated_filtering" if searches.needs_iterated_filtering(target) else "derivative_free"
        method = "gradient" if uses_gradient else usual
    if refine == "auto":
        is_large = searches.has_many_parameters(target) and not problem.panel
        refine = "gradient" if optimizer else "scoring" if is_large else "derivative_free"
    is_free = num_particles is None
    if is_free and method in _LOCAL_METHODS and not problem.filter.kind and has_one_path(target):
        target, is_free = target.with_problem(target.problem.resized(1)), False
    target = settled_for(target, checkpoint, "mle")
    saved_method = held and held.metadata["call"].get(_METHOD)
    if checkpoint is not None and (
        method in _LOCAL_METHODS or (saved_method and asked == ["num_iterations"])
    ):
        # The file is tried, and held against this call, before any work is done.
        call = Invocation(key, target, {_METHOD: method if method in _LOCAL_METHODS else saved_method})
        checkpoints = Checkpoints(checkpoint, checkpoint_every, "mle", call)
        if checkpoints.load(None, None, 0) is None:
            checkpoints.save(Run(None, None, 0))
        if method not in _LOCAL_METHODS:
            # A call may ask a file for more iterations, which only iterated filtering has.
            Path(checkpoint).unlink()
            held = None

    def search_from(start: np.ndarray, by: str) -> Fit:
        search = search_for(objective, start, tolerance, by_units=by != "gradient")
        if by == "gradient":
            return conclude(by, search, lambda: searches.by_gradient(search, optimizer), replicates)
        return conclude(
            by, search, lambda: searches.derivative_free(search, is_near=by != method), replicates
        )

    def saved_search_from(start: np.ndarray, by: str) -> Fit:
        if checkpoint is None:
            return search_from(start, by)
        objective.journal = journal = Journal(checkpoint, checkpoint_every, held)
        best = journal.best
        with journal.saved_at_end():
            try:
                return search_from(start, by)
            except DivergedError:
                objective.account.spent = objective.account.effort = 0
                objective.path.clear()
                return search_from(start if best is None or method not in _LOCAL_METHODS else best, by)

    with progress_bar(None, "maximum likelihood", "iteration", progress) as bar:
        objective = AdaptiveLikelihood(root_seed(key), target, is_free, budget, max_iterations, bar)
        if method in _LOCAL_METHODS:
            fit = saved_search_from(target.start(), method)
            fit = fit if checkpoint is None else with_one_search(fit, target)
        else:
            monitor = Monitor("mle", progress, checkpoint, checkpoint_every)
            fit = fit_by_if2(key, objective, plan, replicates, monitor)
            if refine and not fit.interrupted and np.isfinite(fit.log_likelihood):
                fit = _refined(fit, functools.partial(saved_search_from, by=refine))
    announce(fit)
    after_filter(problem, fit.params)
    return fit


def _refined(rough: Fit, search_from: Callable[[np.ndarray], Fit]) -> Fit:
    """Go on from the end of IF2, unless that loses likelihood."""
    assert rough._approximation is not None
    try:
        fine = search_from(np.asarray(rough._approximation.point))
    except KeyboardInterrupt:
        return replace(rough, converged=False, message=INTERRUPTED, interrupted=True)
    except ValueError as error:
        # One unlucky filter at the start of a refinement must not cost the whole search.
        return replace(rough, converged=False, message=f"It could not be refined. {error}")
    noise = 2 * np.hypot(rough.log_likelihood_error, fine.log_likelihood_error)
    if not fine.converged and not float(fine.log_likelihood) >= float(rough.log_likelihood) - noise:
        return replace(rough, converged=False, message=fine.message, interrupted=fine.interrupted)
    trace = jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), rough.trace, fine.trace)
    method = f"{rough.method}+{fine.method}"
    fine = replace(fine, method=method, trace=trace)
    return replace(fine, searches=rough.searches, _continuation=rough._continuation)


def _check_choice(
    method: str, refine: str | None, asked: list[str], optimizer: optax.GradientTransformation | None
) -> None:
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {list(_METHODS)}, not {method!r}.")
    if refine not in (None, "auto", *_LOCAL_METHODS):
        raise ValueError(f"`refine` must be None or one of {['auto', *_LOCAL_METHODS]}, not {refine!r}.")
    if method in _LOCAL_METHODS and (given := asked + ["refine"] * (refine in _LOCAL_METHODS)):
        raise ValueError(
            f"{option(given[0])} belongs to iterated filtering. To run that first, pass "
            f"method='iterated_filtering' and refine={method!r}."
        )
    if optimizer is None:
        return
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be an Optax optimiser, like optax.adam(0.05), not {optimizer!r}.")
    if method != "gradient" and {method, refine} & {"derivative_free", None}:
        raise ValueError("`optimizer` follows the gradient, which this search does not use.")
    try:
        searches.optax_stepper(optimizer, np.ones(1))(np.ones(1), 1.0, np.ones(1))
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"`optimizer` cannot take a step from a vector, its gradient and its value: {error}. A line "
            "search would be misled by a filter's noisy estimates. Use one like optax.adam(0.05), or none."
        ) from error
