"""What `check` found."""

import dataclasses
import html
import textwrap

from jaxpf.checks.findings import Finding
from jaxpf.series import frames

_WIDTH = 100
_FURTHER_LINES = textwrap.TextWrapper(_WIDTH, initial_indent=" " * 9, subsequent_indent=" " * 11)


@dataclasses.dataclass(frozen=True, repr=False)
class CheckReport:
    """A report on a model, as `check` returns it. Print it to read it.

    Attributes:
        findings: Each with a ``topic``, a ``message``, and a ``level``: "ok", "note" or "problem".
        log_likelihood: The estimate at the given parameters; NaN if the model does not run.
        num_particles: About how many particles give that a variance of 1; None if it could not be measured.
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
