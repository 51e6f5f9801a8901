"""From a choice of filter and a model to the Feynman-Kac model that the engine runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, row
from jaxpf.checks.model import Companions
from jaxpf.engine.feynman_kac import ParticleModel
from jaxpf.filters.methods.bootstrap import Bootstrap
from jaxpf.filters.methods.guided import Guided
from jaxpf.filters.methods.look_ahead import Guide, InStages, LookingAhead
from jaxpf.filters.methods.rao_blackwellised import RaoBlackwellised
from jaxpf.filters.methods.resample_move import ResampleMove
from jaxpf.filters.methods.twisted import Twisted, Twisting
from jaxpf.filters.options import METHODS, Filter, chosen
from jaxpf.statespace.dynamics import has_sub_steps
from jaxpf.statespace.families.conditionally_linear import ConditionalSystem
from jaxpf.statespace.families.systems import system_behind
from jaxpf.statespace.model import Model, require_field
from jaxpf.statespace.timeline import Timeline


def assemble_filter(filter: Filter, plain: Bootstrap, values: PyTree) -> ParticleModel:
    """The bootstrap filter, with the parts that the options replace."""
    if not chosen(filter, METHODS):
        return plain
    if filter.kind:
        return filter.kind._for_engine(plain, values)
    fields = plain.model, plain.timeline, plain.fill_values, row(values, 0)
    guess = None if isinstance(filter.lookahead, Guide) else filter.lookahead
    if filter.rao_blackwellised and (system := system_behind(plain.model, ConditionalSystem)):
        return RaoBlackwellised(*fields, None, guess, system)
    if isinstance(filter.proposal, Twisting):
        guided: Guided = Twisted(*fields, None, None, filter.proposal)
    elif isinstance(filter.lookahead, Guide):
        # A proposal and a move each work on a whole interval.
        is_staged = filter.lookahead.num_stages > 1 and not (filter.proposal or filter.move)
        guided = (InStages if is_staged else LookingAhead)(
            *fields, filter.proposal, None, filter.lookahead, score=plain.score
        )
    else:
        guided = Guided(*fields, filter.proposal, guess)
    return ResampleMove(guided, values, filter.move) if filter.move else guided


def require_suitable(filter: Filter, model: Model, timeline: Timeline) -> None:
    """Refuse a model that lacks what this filter needs."""
    if getattr(filter.proposal, "sample", None):
        instead = "proposal='linearised' needs no density, if the model's draws are normal."
        require_field(model, "log_transition", "A pf.Proposal", instead)
    if getattr(filter.proposal, "sample_initial", None):
        require_field(model, "log_initial", "A proposal for the initial state", "Other proposals do not.")
    is_twisted = isinstance(filter.proposal, Twisting)
    if (is_twisted or filter.lookahead == "optimal") and has_sub_steps(model, timeline):
        raise ModelError(
            f"{'Twisting' if is_twisted else 'The optimal look-ahead'} needs one Gaussian step between "
            "observations, and this model takes sub-steps. proposal='optimal' or 'linearised' guides the "
            "last."
        )
    if filter.rao_blackwellised and system_behind(model, ConditionalSystem) is None:
        raise ModelError(
            "The Rao-Blackwellised filter needs a model made by pf.models.conditionally_linear, with its "
            "functions unchanged and no accumulators. The other filters take any model."
        )


def companions(filter: Filter, model: Any, values: PyTree) -> Companions:
    """The user's functions among the options, to be checked with the model's."""
    if filter.kind:
        return filter.kind._companions(model, values)
    key = jax.random.key(0, impl="threefry2x32")
    # Each as (function, params, ctx, x, y).
    calls: dict[str, Callable[..., PyTree]] = {
        "proposal.sample": lambda sample, params, ctx, x, y: sample(key, x, y, params, ctx),
        "proposal.log_density": lambda density, params, ctx, x, y: density(x, x, y, params, ctx),
        "proposal.sample_initial": lambda sample, params, ctx, x, y: sample(key, y, params, ctx),
        "proposal.log_initial": lambda density, params, ctx, x, y: density(x, y, params, ctx),
        "lookahead": lambda guess, params, ctx, x, y: guess(y, x, params, ctx),
        "move": lambda kernel, params, ctx, x, y: kernel(key, x, lambda _: jnp.zeros(()), params),
    }
    given = {name: getattr(filter.proposal, name.removeprefix("proposal."), None) for name in calls}
    given |= {"lookahead": filter.lookahead, "move": filter.move}
    return {name: partial(calls[name], function) for name, function in given.items() if callable(function)}
