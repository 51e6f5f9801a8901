"""The two calls that every algorithm makes: one before it runs, and one after."""

from collections.abc import Collection, Iterable, Iterator

from jaxpf.base.records import row
from jaxpf.checks.data import data_findings, resolution_findings
from jaxpf.checks.findings import Case, Finding, report
from jaxpf.checks.model import Companions, model_findings
from jaxpf.checks.precision import GaussianRun, precision_findings
from jaxpf.checks.sampled_states import SampledStates


def findings_before(
    case: Case, varied: Collection[str] = (), companions: Companions | None = None
) -> Iterator[Finding]:
    """What shapes and traces show of a model and its data. The arguments are as in `model_findings`."""
    y = row(case.values, 0)
    yield from model_findings(case.model, case.params, case.timeline.start, y, varied, companions)
    yield from data_findings(case, y)


def before_run(case: Case, varied: Collection[str] = (), companions: Companions | None = None) -> None:
    """Raise or warn of `findings_before`. Call it while tracing, so that a cached program pays nothing."""
    report(findings_before(case, varied, companions))


def after_run(
    case: Case, findings: Iterable[Finding], kept: SampledStates | GaussianRun | None = None, length: int = 0
) -> None:
    """Raise or warn of what an algorithm has found wrong with its run, then of its resolution and of float32.

    Args:
        case: What was run.
        findings: Its failures, and the verdicts on the densities that it relied on.
        kept: What float32 is judged by, unless the run has failed. Under ``jit`` the data alone are judged.
        length: The number of observations so far, if the case holds only the latest.
    """
    report(findings)
    # A Feynman-Kac model has no timeline, and no observations to judge.
    if case.timeline is None:
        return
    report(resolution_findings(case))
    if kept is not None:
        report(precision_findings(case, kept, length))
