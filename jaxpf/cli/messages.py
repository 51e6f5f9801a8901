"""What goes to standard error."""

import re

import click

_RENAMED = {
    "columns": "column",
    "covariates": "covariate",
    "num_particles": "particles",
    "num_starts": "starts",
}
_SAME = (
    "time unit epoch t0 gaps repeats empty_rows missing decimal date_format weeks separator header encoding"
)
_FLAGS = {name: name.replace("_", "-") for name in f"{_SAME} sheet max_bytes free box".split()} | _RENAMED


def tell(text: str) -> None:
    """A note, a warning or progress."""
    click.echo(text, err=True)


def in_flags(message: str) -> str:
    """A message of the library's, with its options spelt as the command line has them."""
    message = message.replace("`day_first`: true or false", "--day-first or --month-first")
    message = re.sub(
        r"(gaps|on_invalid)='(\w+)'", lambda found: f"--{found[1]} {found[2]}".replace("_", "-"), message
    )
    return re.sub(
        r"`(\w+)`", lambda found: f"--{_FLAGS[found[1]]}" if found[1] in _FLAGS else found[0], message
    )
