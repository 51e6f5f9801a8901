"""What goes to standard output and standard error."""

import contextlib
import errno
import os
import shlex
import sys
from pathlib import Path
from typing import Any, TextIO

import click

# The library's options whose flags have other names.
_FLAGS = {
    "columns": "column",
    "covariates": "covariate",
    "num_particles": "particles",
    "num_samples": "samples",
    "num_starts": "starts",
    "params": "param",
}
WARNING_STATUS = 3
_WARNED = "jaxpf.warned"


def show(text: str) -> None:
    """Print a result. It raises `BrokenPipeError` if the reader has gone, on any system."""
    # A pipe on Windows has a code page that lacks most of the world's letters.
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding))
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError from error
        raise


def tell(text: str) -> None:
    """Print a note, a warning or progress. The work goes on if nobody is left to read it."""
    try:
        click.echo(text, err=True)
    except OSError:
        silence(sys.stderr)


def silence(stream: TextIO) -> None:
    """Send a stream nowhere once its reader has gone. Python would raise again when it flushes."""
    with contextlib.suppress(OSError), Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def warn(text: str) -> None:
    """Print a warning, which --strict counts."""
    mark_warned()
    tell(f"Warning: {text}")


def mark_warned() -> None:
    """Remember, for --strict, that this command's result may be unreliable."""
    if context := click.get_current_context(silent=True):
        context.meta[_WARNED] = True


def has_warned() -> bool:
    """Whether this command has warned, or has not converged."""
    return _WARNED in click.get_current_context().meta


def as_flags(command: click.Command, name: str, value: Any) -> str | None:
    """The library's option as a command has it, for `jaxpf.base.errors.option`."""
    flag = _FLAGS.get(name, name)
    found = next((each for each in command.params if each.name == flag), None)
    if not isinstance(found, click.Option):
        return None
    if value is None:
        return " or ".join(found.opts + found.secondary_opts)
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    words = value if isinstance(value, list) else ["none" if value is False else value]
    return " ".join(f"{found.opts[0]} {shlex.quote(str(word))}" for word in words)
