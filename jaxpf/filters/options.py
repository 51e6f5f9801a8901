"""The choice of filter: one object that checks itself, and the keywords that are its shorthand.

Every algorithm turns its keywords into a `Filter` on entry, and hands that on whole. It then
either honours each option, or refuses it by name.
"""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, TypeAlias, TypedDict

import jax
from jax import Array

from jaxpf.base.errors import warn
from jaxpf.base.names import suggestion
from jaxpf.base.records import PyTree
from jaxpf.engine.settings import DEFAULT_THRESHOLD, Priority, Settings, make_settings
from jaxpf.filters.methods.custom import FilterKind
from jaxpf.filters.methods.guided import Proposal
from jaxpf.filters.methods.look_ahead import Guide
from jaxpf.filters.methods.resample_move import Kernel
from jaxpf.filters.methods.twisted import Twisting
from jaxpf.filters.spatial.block import BlockChoice, Blocks
from jaxpf.statespace.model import Context

AnyProposal: TypeAlias = Proposal | Twisting | str | None
Lookahead: TypeAlias = Callable[[PyTree, PyTree, PyTree, Context], Array] | Guide | str | None

QuasiRandom: TypeAlias = bool | Literal["auto"] | None

# The options that replace the bootstrap filter's way of propagating and weighting.
METHODS = ("proposal", "lookahead", "move", "rao_blackwellised", "kind")
_NEED_NO_STATES = ("mle", "posterior", "pmmh", "profile", "likelihood_surface", "log_likelihood")
_RESAMPLING = ("ess_threshold", "resample_every", "resampling", "priority", "on_invalid")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, repr=False)
class Filter:
    """A choice of particle filter, which any algorithm takes as ``filter``.

    The default is the bootstrap filter. Each field is also a keyword of every algorithm, which
    overrides that field of a ``filter`` given with it. The estimate of the likelihood is
    unbiased, unless ``kind`` is an approximate one.

    Attributes:
        proposal: ``"optimal"``, ``"linearised"`` (the Laplace proposal), a `Proposal`, or a fitted
            `Twisting`.
        lookahead: For the auxiliary particle filter, ``(y, x, params, ctx) ->`` a guess at the log
            density of ``y`` given the previous state ``x``; ``"optimal"`` for the exact one; or the
            `Guide` that `learn_lookahead` gives.
        move: For resample-move, an MCMC kernel ``(key, x, log_target, params) -> x``.
        rao_blackwellised: Whether to integrate out the linear part of a `conditionally_linear` model.
        kind: In place of those four, `Blocks`, `Ensemble`, `Synthetic` or a `FilterKind` of your own. The
            keyword ``blocks=20`` is short for ``kind=Blocks(20)``.
        ess_threshold: Resample when the effective sample size falls below this share of the
            particles. 1 resamples always, and 0 never.
        resample_every: Resample after every so many steps instead.
        resampling: ``"systematic"``, ``"stratified"``, ``"residual"`` or ``"multinomial"``.
        priority: Resample by scores in place of the weights: ``"sqrt"`` for their square roots,
            or a function ``(log_weight, x) -> log score``.
        on_invalid: What to do when the model returns NaN or ``+inf``. ``"raise"`` raises a
            `ModelError`, or under ``jit`` gives a NaN log-likelihood and a status. ``"drop"``
            gives those particles weight zero and counts them.
        quasi_random: True for sequential quasi-Monte Carlo, whose likelihood is far less noisy if the
            state has few entries; ``"auto"`` for that where it pays. It resamples systematically at every
            step, and does not go with ``move``, ``rao_blackwellised`` or ``kind``. None is the algorithm's
            own default: ``"auto"`` for surfaces, fits, profiles and posteriors, and otherwise False. In
            those, ``"auto"`` also allows a proposal or a look-ahead to be chosen, if none is given.

    References:
        Gerber and Chopin (2015), Sequential quasi Monte Carlo, Journal of the Royal Statistical Society B 77.
        Chopin and Papaspiliopoulos (2020), An Introduction to Sequential Monte Carlo, Springer.

    >>> import jaxpf as pf
    >>> fully_adapted = pf.Filter(proposal="optimal", lookahead="optimal")
    >>> fully_adapted.replace(resampling="stratified")
    Filter(proposal='optimal', lookahead='optimal', resampling='stratified')
    """

    proposal: AnyProposal = None
    lookahead: Lookahead = None
    move: Kernel | None = None
    rao_blackwellised: bool = False
    _: dataclasses.KW_ONLY
    kind: FilterKind | None = None
    ess_threshold: float = DEFAULT_THRESHOLD
    resample_every: int | None = None
    resampling: str = "systematic"
    priority: str | Priority | None = None
    on_invalid: str = "raise"
    quasi_random: QuasiRandom = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rao_blackwellised", bool(self.rao_blackwellised))
        settings_of(self, 1)
        named = str(self.proposal) in ("optimal", "linearised")
        if not (isinstance(self.proposal, Proposal | Twisting | None) or named):
            raise ValueError(
                "`proposal` must be 'optimal', 'linearised', a pf.Proposal or a fitted twisting, not "
                f"{self.proposal!r}."
            )
        is_ready = isinstance(self.lookahead, Guide | None) or str(self.lookahead) == "optimal"
        if not (is_ready or callable(self.lookahead)):
            raise ValueError(
                "`lookahead` must be 'optimal', a function (y, x, params, ctx) or what pf.learn_lookahead "
                f"gives, not {self.lookahead!r}."
            )
        if not (self.move is None or callable(self.move)):
            raise TypeError(f"`move` must be a function (key, x, log_target, params), not {self.move!r}.")
        if not isinstance(self.kind, FilterKind | None) or self.kind.__hash__ is None:
            raise TypeError(f"`kind` must be an instance of a frozen pf.FilterKind, not {self.kind!r}.")
        if not (isinstance(self.quasi_random, bool | None) or str(self.quasi_random) == "auto"):
            raise ValueError(f"`quasi_random` must be True, False or 'auto', not {self.quasi_random!r}.")
        if self.quasi_random is True:
            reason = "With `quasi_random`, the ordered states are resampled systematically at every step"
            refuse(self, against_quasi_random(self), reason)
        if self.kind:
            refuse(self, METHODS[:-1], "A `kind` does its own propagating and weighting")
        if is_approximate(self):
            reason = f"{type(self.kind).__name__} keeps its particles equal in weight by itself"
            refuse(self, _RESAMPLING, reason)
        if self.rao_blackwellised:
            reason = "The Rao-Blackwellised filter integrates part of the state out"
            refuse(self, ["proposal", "move"], reason)
        if isinstance(self.lookahead, Guide):
            refuse(self, ["rao_blackwellised"], "A learnt look-ahead reads the whole state")
        if isinstance(self.proposal, Twisting):
            refuse(self, ["lookahead"], "A twisting is its own look-ahead")

    def replace(self, **changes: Any) -> "Filter":
        """Make a copy with some fields changed, which is checked as a new filter is.

        Args:
            **changes: New values, by the fields' names.

        Returns:
            A new `Filter`. This one is unchanged.
        """
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return f"Filter({', '.join(f'{name}={value!r}' for name, value in chosen(self).items())})"

    def tree_flatten(self) -> tuple[list[PyTree], tuple[tuple[str, Any], ...]]:
        """A threshold, a twisting and a guide are traced, so that new ones need no new compilation."""
        given = chosen(self)
        traced = set(learnt(self))
        traced |= {"ess_threshold"} if "ess_threshold" in given and _has_threshold(self) else set()
        rest = tuple((name, value) for name, value in given.items() if name not in traced)
        return [{name: given[name] for name in traced}], rest

    @classmethod
    def tree_unflatten(cls, rest: tuple[tuple[str, Any], ...], traced: list[PyTree]) -> "Filter":
        """The inverse of `tree_flatten`, without the checks, which JAX's placeholders would fail."""
        rebuilt = object.__new__(cls)
        vars(rebuilt).update(rest, **traced[0])
        return rebuilt


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, repr=False)
class ChosenFilter(Filter):
    """A result's filter, of which a part was learnt. Other data and models do without that part."""

    origin: tuple[object, ...] = dataclasses.field(default=(), kw_only=True)

    def tree_flatten(self) -> tuple[list[PyTree], tuple[tuple[str, Any], ...]]:
        """The parts of a `Filter`, with the origin among the static ones."""
        traced, rest = super().tree_flatten()
        return traced, (*rest, ("origin", self.origin))


_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Filter)}


class FilterOptions(TypedDict, total=False):
    """The keywords by which every algorithm chooses its filter, as a type for ``**options``.

    ``filter`` is a whole `Filter`. Each of the others is a field of `Filter`, and overrides that field,
    except ``blocks``, which is short for ``kind=Blocks(blocks)``.
    """

    filter: Filter | None
    proposal: AnyProposal
    lookahead: Lookahead
    move: Kernel | None
    rao_blackwellised: bool
    kind: FilterKind | None
    blocks: BlockChoice
    ess_threshold: float
    resample_every: int | None
    resampling: str
    priority: str | Priority | None
    on_invalid: Literal["raise", "drop"]
    quasi_random: QuasiRandom


def as_filter(
    caller: Callable[..., object], options: Mapping[str, Any], quasi_random: QuasiRandom = None
) -> Filter:
    """The filter that a public function's keywords ask for, given its own default for ``quasi_random``."""
    if unknown := sorted(set(options) - set(FilterOptions.__annotations__)):
        signature = inspect.getfullargspec(inspect.unwrap(caller))
        own = signature.args + signature.kwonlyargs
        advice = suggestion(unknown[0], {*own, *FilterOptions.__annotations__} - {"self"})
        if unknown[0] == "mesh":
            advice = "It follows single particles, on one device."
        raise TypeError(f"{caller.__qualname__} has no option {unknown[0]!r}. {advice}")
    keywords = dict(options)
    if (blocks := keywords.pop("blocks", None)) is not None:
        if keywords.get("kind"):
            raise ValueError("`blocks` is short for a `kind`: give one of them.")
        keywords["kind"] = Blocks(blocks)
    if not isinstance(whole := keywords.pop("filter", None), Filter | None):
        raise TypeError(f"`filter` must be a pf.Filter, not {whole!r}. Pass a kind of your own as `kind`.")
    filter = Filter(**keywords) if whole is None else whole.replace(**keywords)
    if not follows_states(filter) and caller.__name__ not in _NEED_NO_STATES:
        raise ValueError(f"The synthetic likelihood follows no states. Only {_NEED_NO_STATES} take it.")
    if quasi_random and filter.quasi_random is None:
        return filter.replace(quasi_random=quasi_random)
    return filter


def chosen(filter: Filter, among: Collection[str] | None = None) -> dict[str, Any]:
    """The options that are not at their defaults."""
    values = vars(filter)
    return {
        name: values[name]
        for name, default in _DEFAULTS.items()
        if values.get(name, default) is not default
        and not (isinstance(values[name], str) and values[name] == default)
        and (among is None or name in among)
    }


def learnt(filter: Filter) -> dict[str, Twisting | Guide]:
    """The options that were fitted to the data."""
    return {name: value for name, value in vars(filter).items() if isinstance(value, Twisting | Guide)}


def portable(filter: Filter, warns: bool = True) -> Filter:
    """A result's filter without what was learnt for its own data. Any other filter is left as it is."""
    if not isinstance(filter, ChosenFilter):
        return filter
    if warns:
        warn(
            f"The `{next(iter(learnt(filter)), 'filter')}` of this `filter` was learnt for one model and its "
            "whole data, and is left out here. The filter may need more particles without it.",
            RuntimeWarning,
        )
    return Filter(**{name: value for name, value in chosen(filter).items() if name not in learnt(filter)})


def refuse(filter: Filter, names: Collection[str], reason: str, error: type[Exception] = ValueError) -> None:
    """Raise if any of these options is set."""
    if found := [name for name, value in chosen(filter, names).items() if value is not False]:
        raise error(f"{reason}: leave out `{'` and `'.join(found)}`.")


def settings_of(filter: Filter, num_particles: int) -> Settings:
    """What the engine needs to know of a filter."""
    options = {"ess_threshold": 0.0} if is_approximate(filter) else chosen(filter, _RESAMPLING)
    return make_settings(num_particles, **options, quasi_random=filter.quasi_random is True)


def is_approximate(filter: Filter) -> bool:
    """Whether its likelihood is biased, however many particles it has."""
    return filter.kind is not None and filter.kind.approximate


def follows_states(filter: Filter | None) -> bool:
    """Whether it estimates the states and each observation's likelihood, as all but the synthetic kind do."""
    return filter is None or filter.kind is None or filter.kind._follows_states


def require_unbiased(filter: Filter, caller: str) -> None:
    """Refuse an approximate filter, for an algorithm that is exact only with an unbiased likelihood."""
    # The mean of a synthetic likelihood's estimates is itself the target of Price and others (2018).
    if is_approximate(filter) and follows_states(filter):
        raise ValueError(
            f"{caller} is exact only with an unbiased likelihood, and that of {type(filter.kind).__name__} "
            "is biased: leave out `kind` or `blocks`. pf.likelihood_surface, pf.mle and pf.profile take it."
        )


def uses_densities(filter: Filter) -> bool:
    """Whether a filter relies on densities that the user wrote for its steps."""
    return bool(getattr(filter.proposal, "sample", None) or filter.move)


def looks_ahead(filter: Filter) -> bool:
    """Whether resampling depends on observations to come."""
    is_own = filter.kind is not None and type(filter.kind).look_ahead is not FilterKind.look_ahead
    return is_own or bool(filter.lookahead) or isinstance(filter.proposal, Twisting)


def against_quasi_random(filter: Filter) -> list[str]:
    """The options that are set, and that a quasi-random filter could not honour."""
    names = ["move", "rao_blackwellised", "kind", "resampling"]
    names += ["resample_every"] * (filter.resample_every != 1)
    names += ["ess_threshold"] * _has_threshold(filter)
    return list(chosen(filter, names))


def _has_threshold(filter: Filter) -> bool:
    return isinstance(filter.ess_threshold, jax.core.Tracer) or bool(filter.ess_threshold != 1)
