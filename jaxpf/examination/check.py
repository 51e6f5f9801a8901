"""Examining a model that has just been written."""

import dataclasses
import html
import textwrap
import warnings
from collections.abc import Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.base.checks import require_concrete, require_count
from jaxpf.base.compiling import allowing_nan
from jaxpf.base.errors import ModelError, PrecisionWarning, ZeroLikelihoodWarning
from jaxpf.base.records import PyTree, rows
from jaxpf.checks.densities import law_findings
from jaxpf.checks.draws import draw_findings
from jaxpf.checks.findings import Finding
from jaxpf.checks.precision import precision_findings
from jaxpf.checks.runs import findings_before
from jaxpf.checks.sampled_states import SampledStates, spread_steps
from jaxpf.examination import fit, parameters
from jaxpf.filters.options import Filter
from jaxpf.filters.particle_filter import particle_filter
from jaxpf.filters.problem import make_problem
from jaxpf.series import frames
from jaxpf.series.long_intervals import has_value
from jaxpf.series.panel import Panel
from jaxpf.series.series import Series, as_series
from jaxpf.statespace.model import Model, require_model
from jaxpf.statespace.panels.by_member import ByMember
from jaxpf.statespace.panels.each import by_parameter, of_unit
from jaxpf.statespace.parameters import complete_for_units
from jaxpf.tracing.keys import as_key

_WIDTH = 100
_FURTHER_LINES = textwrap.TextWrapper(_WIDTH, initial_indent=" " * 9, subsequent_indent=" " * 11)
_REPLICATES = 12
_SAMPLED = 32


@dataclasses.dataclass(frozen=True, repr=False)
class CheckReport:
    """A report on a model, as `check` returns it. Print it to read it.

    Attributes:
        findings: The results. Each has a ``topic``, a ``message``, and a ``level``, which is "ok", "note" or
            "problem".
        log_likelihood: The estimate at the given parameters; NaN if the model does not run.
        num_particles: About how many particles give that estimate a variance of 1; None if that could not
            be measured.
        idle_parameters: The parameters that have no effect on the likelihood here.
        least_likely: The steps, from 0, of the observations that the model expects least.
    """

    findings: tuple[Finding, ...]
    log_likelihood: float = float("nan")
    num_particles: int | None = None
    idle_parameters: tuple[str, ...] = ()
    least_likely: tuple[int, ...] = ()

    @property
    def problems(self) -> tuple[Finding, ...]:
        """The findings that make results wrong."""
        return tuple(finding for finding in self.findings if finding.level == "problem")

    @property
    def passed(self) -> bool:
        """Whether no finding is a problem."""
        return not self.problems

    def summary(self) -> str:
        """The findings in plain words, problems first."""
        count = len(self.problems)
        lines = [f"Found {count} problem{'s' * (count > 1)}." if count else "Found no problem."]
        for topic, level, message in sorted(self.findings, key=lambda finding: finding.level != "problem"):
            first, *others = f"{topic.capitalize()}: {message}".splitlines()
            label = level.upper() if level == "problem" else level
            lines += textwrap.wrap(first, _WIDTH, initial_indent=f"{label:<9}", subsequent_indent=" " * 9)
            lines += map(_FURTHER_LINES.fill, others)
        return "\n".join(lines)

    def to_dataframe(self) -> frames.DataFrame:
        """A pandas table of the findings."""
        topics, levels, messages = zip(*self.findings, strict=True)
        return frames.table({"level": levels, "message": messages}, {"topic": topics})

    def _repr_html_(self) -> str:
        # pandas would cut the messages short.
        cell = '<td style="text-align: left">{}</td>'
        cells = ("".join(cell.format(html.escape(text)) for text in finding) for finding in self.findings)
        rows = "".join(f"<tr>{row}</tr>" for row in cells)
        return f"<p><strong>{self.summary().splitlines()[0]}</strong></p><table>{rows}</table>"

    def __repr__(self) -> str:
        return self.summary()


@allowing_nan
def check(key: Array, model: Model, params: PyTree, data: PyTree, num_particles: int = 1000) -> CheckReport:
    """Examine a new model for the mistakes that give plausible and wrong numbers.

    It runs a dozen bootstrap filters, and tries the model's functions at states that they reach:

    - Does each density describe its sampler? Is every draw made from a key of its own?
    - With sub-steps, does halving them leave the process as it is?
    - Is float32 enough?
    - Which parameters have no effect on the likelihood?
    - Which estimator of the gradient serves, if any?
    - Which observations does the model find least likely, and does it fit at all?
    - How many particles does it need?

    A fault of the model is reported, not raised. Passing does not prove a model right: a mistake that is
    made alike in a sampler and its density shows only as a poor fit.

    Of a `Panel`, it examines the longest unit in this way, and then filters all of them.

    Args:
        key, model, data: As in `particle_filter`.
        params: Plausible parameters. Only those given here are tested for an effect.
        num_particles: The size of each filter.

    Returns:
        A `CheckReport`. Print it, or test its ``passed``.

    >>> import jax, jaxpf as pf
    >>> right = pf.models.ar1()
    >>> wrong = right.replace(sample_observation=lambda key, x, params, ctx: x + 2 * jax.random.normal(key))
    >>> [problem.topic for problem in pf.check(jax.random.key(0), wrong, {"phi": 0.6}, [1.0, 0.5]).problems]
    ['observation']
    """
    keys = jax.random.split(as_key(key), _REPLICATES)
    require_concrete("check", keys, params, data)
    count = require_count(num_particles, "num_particles", least=2)
    if isinstance(data, Panel):
        return _check_panel(keys, require_model(model), params, data, count)
    return _check_series(keys, model, params, data, count)


def _check_panel(keys: Array, model: Model, params: PyTree, panel: Panel, count: int) -> CheckReport:
    """The units share the model, so one shows its faults. The others may have data that it fails on."""
    longest = max(panel, key=lambda name: len(panel[name]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            runs = [particle_filter(key, model, params, panel, count, diagnostics=True) for key in keys]
        except ModelError as error:
            return CheckReport((Finding("running", "problem", str(error)),))
    own = of_unit(complete_for_units(model, params, list(panel)), longest, by_name=True)
    given = {name: own[name] for name in by_parameter(params) or ()} if isinstance(own, dict) else own
    report = _check_series(keys, model, given, panel[longest], count)
    findings = [Finding("panel", "note", f"The model was examined on the longest unit, {longest!r}.")]
    repeated = "running", "particles"
    findings += [each for each in report.findings if each.level == "problem" or each.topic not in repeated]
    findings += list(_from_warnings(caught, runs, findings))
    for name, series in panel.items():
        if name != longest and (found := _problem_of_unit(runs[0], name, series)):
            findings.append(found._replace(message=f"In {name!r}: {found.message}"))
    values = np.array([[run[name].log_likelihood for name in panel] for run in runs], float)
    needed, about_particles = fit.particles_needed(values, runs[0][longest])
    return dataclasses.replace(
        report, findings=(*findings, about_particles), log_likelihood=fit.pooled(values), num_particles=needed
    )


def _problem_of_unit(run: ByMember, name: Hashable, series: Series) -> Finding | None:
    if name in run.failures:
        return Finding("running", "problem", run.failures[name])
    (found,) = fit.surprises(run[name], series)[1]
    # A unit may be without observations.
    return found if found.level == "problem" and has_value(series.values) else None


def _check_series(keys: Array, model: Model, params: PyTree, data: PyTree, count: int) -> CheckReport:
    with warnings.catch_warnings(record=True, action="always") as caught:
        series = as_series(data)
        problem = make_problem(require_model(model), series, count, Filter())
        complete = jax.device_put(problem.complete(params))
        try:
            runs = [
                particle_filter(key, model, complete, series, count, statistic=_by_weight, diagnostics=True)
                for key in keys
            ]
        except ModelError as error:
            return CheckReport((Finding("running", "problem", str(error)),))
        quiet = problem.silenced()
        case = quiet.case(complete)
        steps = spread_steps(problem.length)
        sampled = SampledStates(jnp.asarray(steps), rows(runs[0].statistic, steps))
        enough = Finding("precision", "ok", f"{jnp.result_type(float)} is enough.")
        idle, about_parameters = parameters.idle_parameters(quiet, params, complete)
        effective = [name for name in parameters.innermost(params) if name not in idle]
        findings = [
            *findings_before(problem.case(complete)),
            *draw_findings(case, sampled),
            *law_findings(case, sampled, parameters.nearby(model, complete)),
            next(precision_findings(case, sampled), enough),
            *about_parameters,
            *parameters.gradient_findings(quiet, effective, complete),
        ]
    least_likely, about_data = fit.surprises(runs[0], series)
    values = np.array([[run.log_likelihood] for run in runs], float)
    needed, about_particles = fit.particles_needed(values, runs[0])
    findings = [*_from_warnings(caught, runs, findings), *findings, *about_data, about_particles]
    return CheckReport(tuple(findings), fit.pooled(values), needed, idle, least_likely)


def _by_weight(particles: PyTree, weights: Array) -> PyTree:
    """Some draws from the weighted particles."""
    levels = (np.arange(_SAMPLED) + 0.5) / _SAMPLED
    return rows(particles, jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), levels), len(weights) - 1))


def _from_warnings(
    caught: list[warnings.WarningMessage], runs: list[PyTree], known: list[Finding]
) -> Iterator[Finding]:
    """What the runs warned of, less what is examined more closely."""
    ours = [each for each in caught if issubclass(each.category, RuntimeWarning | UserWarning)]
    dead = [str(each.message) for each in ours if each.category is ZeroLikelihoodWarning]
    if dead:
        message = f"{dead[0]} That happened in {len(dead)} of {len(runs)} runs."
        yield Finding("running", "problem" if len(dead) == len(runs) else "note", message)
    others = (each for each in ours if each.category not in (ZeroLikelihoodWarning, PrecisionWarning))
    for message in dict.fromkeys(str(each.message) for each in others):
        if all(message != finding.message for finding in known):
            yield Finding("running", "note", message)
