"""Which filter to run: the options that choose one, checked, and the Feynman-Kac model they make."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.base.errors import ModelError
from jaxpf.base.records import PyTree, record, row, static
from jaxpf.engine.feynman_kac import SwarmModel
from jaxpf.filters.methods.bootstrap import Bootstrap
from jaxpf.filters.methods.guided import Guided
from jaxpf.filters.methods.proposals import Proposal
from jaxpf.filters.methods.rao_blackwellised import RaoBlackwellised
from jaxpf.filters.methods.resample_move import ResampleMove
from jaxpf.filters.methods.twisted import Twisted, Twisting
from jaxpf.statespace.checks import Companions
from jaxpf.statespace.dynamics import has_sub_steps
from jaxpf.statespace.families.conditionally_linear import conditional_system_of
from jaxpf.statespace.model import Context, Model, require_field
from jaxpf.statespace.observations import stand_ins
from jaxpf.statespace.timeline import Timeline

AnyProposal: TypeAlias = Proposal | Twisting | str | None
Lookahead: TypeAlias = Callable[[PyTree, PyTree, PyTree, Context], Array] | str | None
Kernel: TypeAlias = Callable[[Array, PyTree, Callable[[PyTree], Array], PyTree], PyTree] | None

_NAMED_PROPOSALS = ("optimal", "linearised")


@record
class Method:
    """A choice of filter. The default is the bootstrap filter."""

    twisting: Twisting | None = None
    proposal: Proposal | str | None = static(default=None)
    lookahead: Lookahead = static(default=None)
    move: Kernel = static(default=None)
    rao_blackwellised: bool = static(default=False)

    @property
    def chosen(self) -> list[str]:
        """The names of the options that are set."""
        names = [field.name for field in dataclasses.fields(self) if getattr(self, field.name)]
        return ["proposal" if name == "twisting" else name for name in names]

    @property
    def looks_ahead(self) -> bool:
        """Whether resampling depends on observations to come."""
        return bool(self.lookahead or self.twisting)

    def require_suitable(self, model: Model, timeline: Timeline) -> None:
        """Refuse a model that lacks what this filter needs."""
        instead = "proposal='linearised' needs no density, if the model's draws are normal."
        if getattr(self.proposal, "sample", None):
            require_field(model, "log_transition", "A pf.Proposal", instead)
        if getattr(self.proposal, "sample_initial", None):
            require_field(model, "log_initial", "A proposal for the initial state", "Other proposals do not.")
        if (self.twisting or self.lookahead == "optimal") and has_sub_steps(model, timeline):
            raise ModelError(
                f"{'Twisting' if self.twisting else 'The optimal look-ahead'} needs one Gaussian step "
                "between observations, and this model takes sub-steps. proposal='optimal' or 'linearised' "
                "guides the last."
            )
        if self.rao_blackwellised and conditional_system_of(model) is None:
            raise ModelError(
                "The Rao-Blackwellised filter needs a model made by pf.models.conditionally_linear, with its "
                "functions unchanged and no accumulators. The other filters take any model."
            )

    def build(self, model: Model, timeline: Timeline, values: PyTree) -> SwarmModel:
        """The filter in the engine's form."""
        if not self.chosen:
            return Bootstrap(model, timeline, stand_ins(values))
        fields = model, timeline, stand_ins(values), row(values, 0), self.proposal, self.lookahead
        if self.rao_blackwellised:
            system: Any = conditional_system_of(model)
            return RaoBlackwellised(*fields, system)
        guided = Twisted(*fields, self.twisting) if self.twisting else Guided(*fields)
        return ResampleMove(guided, values, self.move) if self.move else guided

    def companions(self) -> Companions:
        """The user's functions among the options, to be checked with the model's."""
        key, proposal = jax.random.key(0), self.proposal
        calls: dict[str, tuple[Any, Callable[..., tuple[Any, ...]]]] = {
            "proposal.sample": (getattr(proposal, "sample", None), lambda x, y: (key, x, y)),
            "proposal.log_density": (getattr(proposal, "log_density", None), lambda x, y: (x, x, y)),
            "proposal.sample_initial": (getattr(proposal, "sample_initial", None), lambda x, y: (key, y)),
            "proposal.log_initial": (getattr(proposal, "log_initial", None), lambda x, y: (x, y)),
            "lookahead": (self.lookahead, lambda x, y: (y, x)),
        }
        companions = {name: _companion(*call) for name, call in calls.items() if callable(call[0])}
        if kernel := self.move:
            companions["move"] = lambda params, ctx, x, y: kernel(key, x, lambda _: jnp.zeros(()), params)
        return companions


def make_method(
    proposal: AnyProposal = None,
    lookahead: Lookahead = None,
    move: Kernel = None,
    rao_blackwellised: bool = False,
) -> Method:
    """Check the options that choose a filter."""
    if not (isinstance(proposal, Proposal | Twisting | None) or str(proposal) in _NAMED_PROPOSALS):
        raise ValueError(
            "`proposal` must be 'optimal', 'linearised', a pf.Proposal or a fitted twisting, not "
            f"{proposal!r}."
        )
    if not (lookahead is None or callable(lookahead) or str(lookahead) == "optimal"):
        raise ValueError(
            f"`lookahead` must be 'optimal' or a function (y, x, params, ctx), not {lookahead!r}."
        )
    if not (move is None or callable(move)):
        raise TypeError(f"`move` must be a function (key, x, log_target, params), not {move!r}.")
    if rao_blackwellised and (proposal or move):
        raise ValueError(
            "The Rao-Blackwellised filter integrates the linear part of the state out, so it takes no "
            "`proposal` or `move`, which act on the whole state."
        )
    if not isinstance(proposal, Twisting):
        return Method(None, proposal, lookahead, move, bool(rao_blackwellised))
    if lookahead:
        raise ValueError("A twisting is its own look-ahead: leave out `lookahead`.")
    return Method(proposal, move=move)


def _companion(function: Any, leading: Callable[..., tuple[Any, ...]]) -> Callable[..., PyTree]:
    return lambda params, ctx, x, y: function(*leading(x, y), params, ctx)
