"""A filter that is kept running, and corrected as reports arrive.

All that an update changes is one immutable `Progress`, which is replaced only on success. So a
bad report, or Ctrl-C, leaves the filter as it was.
"""

import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxpf.base import records
from jaxpf.base.archive import FilePath
from jaxpf.base.checks import has_same_shapes, layout, require_concrete, require_count
from jaxpf.base.display import describe
from jaxpf.base.errors import ImpossibleObservationError, ModelError
from jaxpf.base.records import PyTree
from jaxpf.checks.data import notices_gaps, season_findings, share_findings, size_findings, skip_findings
from jaxpf.checks.findings import report
from jaxpf.engine import step as engine
from jaxpf.engine import summaries
from jaxpf.filters.checking import explain_invalid
from jaxpf.filters.options import FilterOptions, as_filter
from jaxpf.filters.recorder import as_levels
from jaxpf.forecasting.forecast import forecast
from jaxpf.forecasting.origins import Origin
from jaxpf.forecasting.results import Forecast
from jaxpf.online import arrivals, storage
from jaxpf.online.bundle import bundled
from jaxpf.online.intervals import Interval, interval, timeline_of
from jaxpf.online.steps import Running, State, Update, audit, first_state, make_setup, step_bundled
from jaxpf.online.storage import Progress, Recent
from jaxpf.series.calendar import Times, are_dates, as_dates, as_times, make_calendar, period_of
from jaxpf.series.covariates import Covariates
from jaxpf.series.labels import Labels
from jaxpf.series.long_intervals import has_value
from jaxpf.series.matching import headers_of, shared_out
from jaxpf.series.series import Series, clock_of
from jaxpf.series.skips import UNEVEN, Skip
from jaxpf.statespace.families.waiting import delays_by_shares
from jaxpf.statespace.model import Context, Model, require_model
from jaxpf.statespace.parameters import complete_params
from jaxpf.tracing.keys import as_key
from jaxpf.tracing.platforms import is_cpu

# A first time beyond this looks like a year or a date's number, for which t0 = 0 would be a mistake.
_LATEST_PLAIN_START = 100
_KEPT_GAPS = 15
# After so many observations, a season that has not yet changed never will.
_SEASON_JUDGED = 4

NewCovariates: TypeAlias = Covariates | Mapping[str, PyTree] | None


def _of_state(name: str) -> Any:
    """A property of `State`, as one of the filter."""
    return property(lambda live: getattr(live.state, name), doc=getattr(State, name).__doc__)


class OnlineFilter:
    """A particle filter that takes its observations as they come, at constant cost.

    Its draws are those of `particle_filter` with the same key. An update that fails changes nothing.

    Args:
        key, model, params, num_particles, mesh: As in `particle_filter`.
        t0: The time of the initial state: by default 0, or that of a `Series` given first.
        unit: With a date as ``t0``, the unit of time. Updates may then give dates.
        covariates: The covariates known so far, or a dict of their values at ``t0``.
        interpolation: For such a dict and those of later updates, as in `Covariates`.
        revisable: How many of the latest observations `revise` may correct. It keeps the particles
            of each.
        **options: A `Filter` as ``filter``, or any of its fields, except ``move``, which needs the
            previous observation, and a twisting as ``proposal``, which needs the later ones.

    Attributes:
        notes: A dict for the caller's own use, which checkpoints keep as JSON.

    >>> import jax, jaxpf as pf
    >>> live = pf.OnlineFilter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, 100_000)
    >>> update = live.update(1.0)
    >>> live.time, round(float(live.mean), 1)
    (1.0, 0.5)
    >>> live.update([0.4, None]).conditional_log_likelihood.shape
    (2,)
    """

    def __init__(
        self,
        key: Array,
        model: Model,
        params: PyTree,
        num_particles: int,
        *,
        t0: Times | None = None,
        unit: str | None = None,
        covariates: NewCovariates = None,
        interpolation: str = "linear",
        revisable: int = 0,
        mesh: Mesh | None = None,
        **options: Unpack[FilterOptions],
    ) -> None:
        require_concrete("OnlineFilter", key, params, remedy="Use pf.online.step there.")
        self._key = as_key(key)
        self._model = require_model(model)
        self._filter = as_filter(OnlineFilter, options)
        self._setup = jax.device_put(make_setup(key, num_particles, self._filter, mesh))
        self._use(complete_params(model, params))
        self.notes: dict[str, Any] = {}
        self._knows_of_gaps = self._has_audited = False
        if are_dates(t0) != (unit is not None):
            raise ValueError("A date as `t0` and a `unit` go together: give both or neither.")
        labels = Labels()
        if t0 is not None:
            if unit is not None:
                labels = Labels(
                    make_calendar(np.atleast_1d(as_dates(t0)), unit), time_name="date", period=period_of(t0)
                )
            t0 = float(as_times([labels.times_of(t0)], "`t0`")[0])
        if interpolation != "linear" and not isinstance(covariates, Mapping):
            raise ValueError("`interpolation` goes with a dict of the covariates at `t0`.")
        now = Progress(t0, labels=labels, revisable=require_count(revisable, "revisable", least=0))
        self._now = arrivals.with_covariates(now, covariates, t0 or 0.0, interpolation)

    def update(self, y: PyTree, time: Times | None = None, *, covariates: NewCovariates = None) -> Update:
        """Take in one observation, or a batch.

        Args:
            y: An observation, an array of them, or a `Series`. NaN, None or an absent name is missing.
                Columns are matched by name with the first that had names.
            time: The observation's time, or one for each. By default they follow on, a unit apart.
            covariates: A dict of the values at ``time``, or a table that takes over from its first time.
                If a dict gives the filter's first values, they are taken to have held since ``t0``.

        Returns:
            An `Update`. For a batch, it has time as its first axis.

        Raises:
            ImpossibleObservationError: If no particle can explain one. To pass over it, give None.
        """
        self._now, updates = self._take_all(*self._arrival(y, time, covariates))
        if len(updates) == 1 and not (isinstance(y, Series) or np.asarray(time).ndim):
            return updates[0]
        return jax.device_put(jax.tree.map(lambda *values: np.stack(values), *jax.device_get(updates)))

    def revise(self, y: PyTree, time: Times | None = None) -> None:
        """Correct some of the latest observations, and filter again from the first of them.

        The filter is then what it would have been with the right values, and with the present parameters.

        Args:
            y: An observation or an array of them, as in `update`; but an absent name keeps its value.
            time: The observation's time, or one for each. By default the times are a frame's dates, or else
                the latest ones.

        >>> import jax, jaxpf as pf
        >>> live = pf.OnlineFilter(jax.random.key(0), pf.models.ar1(), {"phi": 0.6}, 100_000, revisable=2)
        >>> _ = live.update(9.0)
        >>> live.revise(1.0)
        >>> round(float(live.mean), 1)
        0.5
        """
        recent = self._now.recent
        first, rows = arrivals.corrected_rows(self._now, y, time)
        before = {name: getattr(recent[first], name) for name in Recent._fields[2:]}
        now = self._now._replace(recent=recent[:first], **before)
        self._now, _ = self._take_all(now, rows, [each.end for each in recent[first:]])

    def forecast(self, times: int | Times, *, key: Array | None = None, **options: Any) -> Forecast:
        """Predict from the latest observation on, leaving the filter as it is.

        Args:
            times: Future times or dates; or a whole number, for so many of the usual gaps.
            key: By default, the filter's own.
            **options: `pf.forecast`'s ``num_paths``, ``quantiles``, ``covariates``, ``scenarios``
                and ``posterior``.

        Returns:
            A `Forecast`.
        """
        return forecast(self._key if key is None else key, self._model, self._params, self, times, **options)

    def quantiles(self, levels: Sequence[float]) -> PyTree:
        """The state's quantiles, given the observations so far.

        Args:
            levels: Numbers from 0 to 1.

        Returns:
            A pytree like the state, with the level as its first axis.
        """
        return _quantiles(self.state, as_levels(levels))

    def save(self, path: FilePath) -> None:
        """Write a checkpoint, from which `load` goes on with the same draws.

        Args:
            path: The file. A crash on the way leaves an earlier one as it was.
        """
        count = self._setup.settings.num_particles
        storage.save(path, self._key, self._params, count, self._filter, self._now, self.notes)

    @classmethod
    def load(cls, path: FilePath, model: Model, *, params: PyTree = None, **functions: Any) -> "OnlineFilter":
        """Go on from a checkpoint.

        Args:
            path: A file that `save` wrote.
            model: The same model, since the file holds no code.
            params: New parameters. They are needed if the saved ones were of a class of your own.
            **functions: Any of the filter's options that were code, by name or in a ``filter``.
                Also a ``mesh``, which may differ from the one that it was saved under.

        Returns:
            The `OnlineFilter` as it was saved.
        """
        saved = storage.Saved(path)
        options = saved.options(functions)
        params = saved.tree(saved.metadata["params"]) if params is None else params
        self = cls(saved.key, model, params, saved.metadata["num_particles"], **options)
        self._now = saved.progress(lambda now: self._start(now, first_state.eval_shape))
        self.notes = saved.metadata["notes"]
        return self

    @property
    def params(self) -> PyTree:
        """The parameters. Assign new ones of the same shapes to use them from the next update."""
        return jax.tree.map(lambda leaf: leaf, self._params)

    @params.setter
    def params(self, params: PyTree) -> None:
        new = complete_params(self._model, params)
        if not has_same_shapes(new, self._params):
            raise ValueError(f"New parameters must be like {describe(self._params)}, not {describe(new)}.")
        self._use(new)

    def _use(self, params: PyTree) -> None:
        self._params = jax.device_put(params)
        self._running = Running(self._setup, self._model, self._params)
        self._bundle = bundled(self._running)
        self._step = step_bundled.jitted_for(self._bundle)

    @property
    def time(self) -> float:
        """The time of the latest observation; ``t0`` before the first."""
        return self._now.time or 0.0

    @property
    def num_observations(self) -> int:
        """How many observations it has taken in."""
        return self._now.taken

    @property
    def state(self) -> State:
        """The filter as `pf.online.step` takes it."""
        now = self._now
        return State(self._setup, now.state.opened() if now.taken else self._start(now, first_state))

    log_likelihood = _of_state("log_likelihood")
    mean = _of_state("mean")
    variance = _of_state("variance")
    ess = _of_state("ess")
    particles = _of_state("particles")
    log_weights = _of_state("log_weights")

    def __repr__(self) -> str:
        size = self._setup.settings.num_particles
        return f"OnlineFilter({size} particles, {self._now.taken} observations, time={self.time:.10g})"

    def _notices_gaps(self) -> bool:
        return notices_gaps(self._model, self._params, self._context(self._now))

    def _origin(self) -> Origin:
        state = self.state
        now = self._now
        gap = statistics.median_low(now.gaps or [1.0])
        weighted = state.particles, state.log_weights
        return Origin(self.time, gap, now.taken, now.covariates, now.labels, weighted)

    def _arrival(self, y: PyTree, time: Any, covariates: object) -> tuple[Progress, PyTree, list[float]]:
        """The filter with what an update tells it, the observations one by one, and their times."""
        now = self._now
        series = y if isinstance(y, Series) else None
        if series is not None:
            if time is not None:
                raise ValueError("A pf.Series has its own times: leave out `time`.")
            now, time = arrivals.joined(now, clock_of(series))
            y = series.values
        elif are_dates(time):
            time = now.labels.times_of(time)[()]
        is_batch = None if time is None else not isinstance(time, float) and np.ndim(time) > 0
        if is_batch is not None and not isinstance(time, float):
            time = as_times(np.atleast_1d(time), "`time`").reshape(np.shape(time))
        if now.time is None:
            if time is not None and not 0 <= np.min(time) <= _LATEST_PLAIN_START:
                raise ValueError(f"The first time is {np.min(time):.15g}. Give OnlineFilter its `t0`.")
            now = now._replace(time=0.0)
        if covariates is not None:
            now = arrivals.with_covariates(now, covariates, now.time + 1 if time is None else time)
        if now.like is None:
            like = arrivals.first_layout(self._model, self._params, self._context(now), y, is_batch)
            now = now._replace(like=like)
        if series is None:
            headers = headers_of(y, now.like)
        else:
            labels = clock_of(series).labels
            headers = dict(labels.headers) or shared_out(labels.columns, now.like)
        now, rows = arrivals.matched_rows(now, y, headers, is_batch)
        if time is None:
            return arrivals.following_on(now, y), rows, [now.time + 1 + number for number in range(len(rows))]
        if now.dates:
            now = now._replace(dates=())
        if len(times := time.tolist() if is_batch else [float(time)]) != len(rows):
            raise ValueError(f"There are {len(rows)} observations but {len(times)} times.")
        return now, rows, times

    def _take_all(self, start: Progress, rows: PyTree, times: list[float]) -> tuple[Progress, list[Update]]:
        """Take the rows in turn.

        An accelerator is waited for once, at the end. A failure is then looked for step by step.
        """
        for waits in (False, True) if len(rows) > 1 and not is_cpu() else (True,):
            now, checks = start, []
            updates: list[Update] = []
            for y, time in zip(rows, times, strict=True):
                now, update, check = self._take(now, y, time, waits, not (self._has_audited or updates))
                updates.append(update)
                checks.append(check)
            if waits or not now.state.scalar(lambda state: state.status):
                break
        for check in filter(None, checks):
            check()
            self._has_audited = True
        return now, updates

    def _take(
        self, now: Progress, y: PyTree, time: float, waits: bool, is_first: bool
    ) -> tuple[Progress, Update, Callable | None]:
        """One observation's step, and any check that it has started. If it ``waits``, a failure raises."""
        gap = interval(self._model, now.time, time, now.covariates)
        is_uneven = now.gaps and time - now.time > UNEVEN * now.gaps[-1]
        if is_uneven and self._model.max_dt is None and not self._knows_of_gaps:
            self._knows_of_gaps = True
            remedy = "If steps were skipped, give None for each."
            skip = Skip("are uneven", False)
            report(skip_findings(skip, self._model, self._params, self._context(now), remedy))
        if not now.taken:
            report(size_findings(self._model, self._params, timeline_of(gap, jnp.int32(0)).start))
        before = now.state if now.taken else bundled(first_state(self._running, y, gap))
        moved, update = self._step(self._bundle, y, gap, before)
        status = moved.scalar(lambda state: state.status) if waits else engine.Status.OK
        if status == engine.Status.INVALID:
            problem = self._running.problem(y, gap, jnp.int32(now.taken))
            resumed = now.state and now.state.opened()
            raise ModelError(explain_invalid(self._setup.root, problem, self._params, resumed))
        if status:
            raise ImpossibleObservationError(
                f"The observation {describe(y, 20)} at time {time:.15g} has likelihood zero under every "
                "particle. The filter is unchanged: correct the value, or pass it over as missing."
            )
        # After 1, 2, 4, 8, ... observations, which costs nothing in the long run.
        taken = now.taken + 1
        check = None
        if taken.bit_count() == 1 or is_first:
            check = audit(self._running, y, gap, moved.opened(), taken, is_first)
        is_later = time > now.time
        gaps = (*now.gaps, time - now.time)[-_KEPT_GAPS:] if is_later else now.gaps
        if now.revisable:
            kept = Recent(jax.tree.leaves(y), time, now.time, now.taken, now.gaps, now.reported, now.state)
            now = now._replace(recent=(*now.recent, kept)[-now.revisable :])
        now = now._replace(time=time, taken=taken, gaps=gaps, state=moved)
        if is_later and self._model.accumulators:
            now = now._replace(reported=(*now.reported, has_value(y))[-_KEPT_GAPS:])
            arrivals.check_intervals(now, self._model.accumulators)
        if is_later and len(gaps) > 1 and delays_by_shares(self._model):
            report(share_findings(self._model, np.array(gaps[-2:]), "Give None for each skipped period."))
        if taken == _SEASON_JUDGED:
            values, ctx = records.rows(y, None), self._context(now)
            report(season_findings(self._model, self._params, ctx, values, np.array(gaps)))
        return now, update, check

    def _standstill(self, now: Progress) -> Interval:
        return interval(self._model, now.time or 0.0, now.time or 0.0, now.covariates)

    def _context(self, now: Progress) -> Context:
        return timeline_of(self._standstill(now), jnp.int32(0)).start

    def _start(self, now: Progress, call: Callable[..., engine.FilterState]) -> engine.FilterState:
        """The particles at the present time, were that ``t0`` and the first observation missing."""
        like = now.like
        if like is None:
            like = arrivals.drawn_layout(self._model, self._params, self._context(now))
        y = jax.tree.map(_blank, layout(0.0) if like is None else like)
        return call(self._running, y, self._standstill(now))


def _blank(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.full(like.shape, np.nan if like.dtype.kind == "f" else 0, like.dtype)


@jax.jit
def _quantiles(state: State, levels: Array) -> PyTree:
    return summaries.quantiles(state.particles, state._state.weights.scaled, levels)
