"""Running a page's code. ``python -m manual.worked_pages`` makes the figures and the printed output again.

In a worked page, a ``text`` block holds what the code before it printed, and an image the figure that it
drew. If the output is random, a comment follows it, such as ``<!-- errors | phi: 0.01 0.02 | AIC: 0.1 -->``.
That gives the Monte Carlo standard errors of the numbers that come next after each label.
"""

import argparse
import contextlib
import io
import re
import textwrap
import time
import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import matplotlib.pyplot as plt

from examples import main_job

DOCS = Path(__file__).parents[1] / "docs"
WORKED = ("tutorial", "case-study", "measles", "volatility", "tracking", "numpyro", "mechanistic")

_WIDTH = 100
_BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<printed>.*?)```\n(?:<!-- errors \| (?P<errors>.*?) -->\n)?)?"
    r"(?:\n!\[[^\]]*\]\((?P<image>[^)]*)\))?",
    re.DOTALL,
)
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]?\d+)?")
# Two independent runs differ by root 2 times the error of one.
_MAX_ERRORS = 4.5 * 2**0.5


class Ran(NamedTuple):
    """One block of code, and what it gave."""

    block: re.Match[str]
    printed: str
    figures: list[Any]


def run(page: Path) -> Iterator[Ran]:
    """The page's blocks in turn, as one program, beside the files that they read."""
    matplotlib.use("agg")
    names: dict[str, Any] = {}
    for block in _BLOCK.finditer(page.read_text(encoding="utf-8")):
        # Where a page shows no output, a warning is left to fail the tests.
        watching = contextlib.nullcontext() if block["printed"] is None else _printing_warnings()
        with contextlib.chdir(DOCS / "data"), contextlib.redirect_stdout(io.StringIO()) as printed, watching:
            exec(block["code"], names)
        yield Ran(block, printed.getvalue(), [plt.figure(number) for number in plt.get_fignums()])
        plt.close("all")


@contextlib.contextmanager
def _printing_warnings() -> Iterator[None]:
    with warnings.catch_warnings(action="default", category=RuntimeWarning):
        warnings.showwarning = lambda message, category, *_, **__: print(f"{category.__name__}: {message}")
        yield


def disagreements(printed: str, shown: str, errors: str | None) -> list[str]:
    """Where a run's output differs from the page's by more than Monte Carlo error and rounding."""
    if errors is None:
        return [] if printed.split() == shown.split() else [printed]
    found = []
    for entry in errors.split("|"):
        label, _, sizes = entry.strip().rpartition(": ")
        spreads = [float(size) for size in sizes.split()]
        new, old = (_numbers_after(label, text)[: len(spreads)] for text in (printed, shown))
        if not len(new) == len(old) == len(spreads):
            found.append(f"too few numbers after {label!r}")
            continue
        for number, expected, spread in zip(new, old, spreads, strict=True):
            rounding = 10.0 ** int(expected.as_tuple().exponent) if spread else 0
            if abs(number - expected) > _MAX_ERRORS * spread + rounding:
                found.append(f"{number} after {label!r}, where the page has {expected}")
    return found


def _numbers_after(label: str, text: str) -> list[Decimal]:
    place = re.search(rf"(?<!\w){re.escape(label)}(?![^\W\d])", text)
    rest = text[place.end() :] if place else ""
    return [Decimal(number.replace(",", "")) for number in _NUMBER.findall(rest)]


def refresh(page: Path) -> None:
    """Save the page's figures, and rewrite its printed output."""
    text = page.read_text(encoding="utf-8")
    pieces = []
    end = 0
    for block, printed, figures in run(page):
        if block["image"]:
            (figure,) = figures
            figure.savefig(page.parent / block["image"], dpi=90)
        if block["printed"] is not None:
            for change in disagreements(printed, block["printed"], block["errors"]):
                print(f"{page.name} has changed, so check its text: {change}")
            pieces += [text[end : block.start("printed")], *map(_wrapped, printed.splitlines())]
            end = block.end("printed")
    page.write_text("".join([*pieces, text[end:]]), encoding="utf-8")


def _wrapped(line: str) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent="  ") + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {[*WORKED, 'main-job']}; all by default")
    for name in parser.parse_args().names or [*WORKED, "main-job"]:
        began = time.perf_counter()
        if name == "main-job":
            main_job.main(DOCS / "figures/main-job.png")
        else:
            refresh(DOCS / f"{name}.md")
        print(f"{name}: {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
