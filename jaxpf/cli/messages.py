"""What goes to standard error."""

import ast
import re
import shlex

import click

_SAME = "time unit epoch t0 gaps repeats empty_rows missing decimal date_format weeks separator header"
_FLAGS = {name: name.replace("_", "-") for name in f"{_SAME} encoding sheet where max_bytes free box".split()}
_FLAGS |= {"columns": "column", "covariates": "covariate"}
_FLAGS |= {"num_particles": "particles", "num_starts": "starts"}
_DOUBT = "jaxpf.doubt"


def tell(text: str) -> None:
    """A note, a warning or progress."""
    click.echo(text, err=True)


def warn(text: str) -> None:
    """A warning, which --strict counts."""
    note_doubt()
    tell(f"Warning: {text}")


def note_doubt() -> None:
    """Remember that this command's result is in doubt."""
    if context := click.get_current_context(silent=True):
        context.meta[_DOUBT] = True


def is_in_doubt() -> bool:
    """Whether this command has warned, or has not converged."""
    return _DOUBT in click.get_current_context().meta


def in_flags(message: str) -> str:
    """A message of the library's, with its options spelt as the command line has them."""
    message = message.replace("`day_first`: true or false", "--day-first or --month-first")
    message = message.replace("time=False", "--time none")
    message = re.sub(r"where=(\{.*?['\"]\})", _where_flags, message)
    message = re.sub(r"gaps='(\w+)'", r"--gaps \1", message)
    message = re.sub(r"on_invalid='(\w+)'", r"--on-invalid \1", message)
    for name, flag in _FLAGS.items():
        message = message.replace(f"`{name}`", f"--{flag}")
    return message


def _where_flags(found: re.Match[str]) -> str:
    pairs = ast.literal_eval(found[1]).items()
    return " ".join(f"--where {shlex.quote(f'{name}={value}')}" for name, value in pairs)
