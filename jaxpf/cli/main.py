"""The ``jaxpf`` command. Nothing here loads JAX, so that help comes at once."""

import functools
import importlib
import os
import sys
import warnings
from typing import Any

import click
from click.core import ParameterSource

import jaxpf
from jaxpf.base.errors import options_spelt
from jaxpf.base.signals import termination_as_interrupt
from jaxpf.cli import options as shared
from jaxpf.cli.messages import WARNING_STATUS, as_flags, has_warned, silence, tell, warn


def _run(module: str, function: str, given: dict[str, Any]) -> None:
    """Load a command's work, and turn bad input into a short message."""
    flags = functools.partial(as_flags, click.get_current_context().command)
    startup = importlib.import_module("jaxpf.cli.startup")

    def show_warning(message: Warning | str, *details: object, **more: object) -> None:
        if not startup.heal_cache(str(message)):
            warn(str(message))

    with warnings.catch_warnings(), options_spelt(flags):
        warnings.showwarning = show_warning
        if given.get("strict"):
            # Whatever PYTHONWARNINGS says: these must neither pass unseen nor cut the output short.
            for category in (RuntimeWarning, UserWarning):
                warnings.simplefilter("default", category)
        warnings.filterwarnings("always", startup.CACHE_WARNING)
        try:
            startup.prepare()
            getattr(importlib.import_module(f"jaxpf.cli.{module}"), function)(shared.Request(given))
        except BrokenPipeError:
            # The reader has gone, as `head` does.
            silence(sys.stdout)
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            if os.environ.get("JAXPF_TRACEBACK"):
                raise
            if isinstance(error, OSError) and error.filename:
                raise click.ClickException(f"{error.filename}: {error.strerror}.") from None
            raise click.ClickException(str(error)) from None
    if given.get("strict") and has_warned():
        tell(f"The result may be unreliable, so --strict exits with status {WARNING_STATUS}.")
        click.get_current_context().exit(WARNING_STATUS)


_HELP = {"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110}


@click.group(context_settings=_HELP)
@click.version_option(jaxpf.__version__, prog_name="jaxpf")
def main() -> None:
    """Particle filtering of a series in a file.

    MODEL is a name from `jaxpf models`, or my_model.py:name. DATA is a CSV, TSV, text or xlsx file, - for
    standard input, or a bundled series: nile, london-measles or dacca-cholera.
    """


@main.command()
@shared.as_json
def models(**given: Any) -> None:
    """List the ready-made models."""
    _run("catalogue", "list_models", given)


@main.command()
@shared.model
@click.option("--length", type=click.IntRange(1), default=100, help="How many observations.")
@click.option("--like", "data", metavar="DATA", help="Take the times and covariates of a series instead.")
@shared.file
@shared.results
def simulate(**given: Any) -> None:
    """Simulate states and observations."""
    _run("states", "simulate", given)


@main.command()
@shared.model
@click.argument("data")
@click.option("--particles", type=click.IntRange(2), default=1000, help="The size of each filter.")
@shared.file
@shared.as_json
def check(**given: Any) -> None:
    """Examine a new model for mistakes. It exits with status 3 if it finds a problem."""
    _run("states", "check", given)


@main.command("filter")
@shared.problem
@click.option("--smooth", is_flag=True, help="Give the states given all the data.")
def filter_(**given: Any) -> None:
    """Estimate the likelihood and the hidden states."""
    _run("states", "filter_", given)


@main.command()
@shared.problem
@shared.repeated("--grid", "NAME=LOW:HIGH:COUNT", "Or NAME=A,B,C.", required=True)
@click.option("--replicates", type=click.IntRange(1), default=1, help="Filters at each point.")
@shared.devices
def surface(**given: Any) -> None:
    """Map the likelihood over a grid of parameters."""
    _run("parameters", "surface", given)


@main.command()
@shared.problem_with(None)
@shared.free
@shared.choice("--method", "auto gradient iterated-filtering derivative-free", default="auto")
@shared.repeated("--box", "NAME=LOW:HIGH", "Draw starts from a range.")
@click.option("--starts", type=click.IntRange(1), help="Searches by iterated filtering.")
@click.option("--iterations", type=click.IntRange(1), help="Passes of iterated filtering.")
@shared.save_draws
@shared.checkpoint
@shared.devices
def fit(**given: Any) -> None:
    """Maximise the likelihood. --param gives starting values."""
    with termination_as_interrupt():
        _run("parameters", "fit", given)


@main.command()
@shared.problem_with(None)
@shared.free
@shared.repeated("--prior", "NAME=LAW(A,B)", "A law of pf.random; A and B may name parameters.")
@shared.choice("--method", "pmmh particle-gibbs smc2 posterior", default="pmmh")
@click.option("--min-ess", type=click.IntRange(1), help="With posterior, in place of the next three.")
@click.option("--samples", type=click.IntRange(1), default=1000, help="Draws to keep from each chain.")
@click.option("--warmup", type=click.IntRange(0), default=500)
@click.option("--chains", type=click.IntRange(1), default=4)
@shared.checkpoint
@shared.devices
def sample(**given: Any) -> None:
    """Sample the posterior of the parameters. A bounded one's prior is uniform by default."""
    source = click.get_current_context().get_parameter_source
    typed = [name for name in ("samples", "warmup", "chains") if source(name) != ParameterSource.DEFAULT]
    if typed and given["method"] == "posterior":
        raise click.UsageError(f"--method posterior takes --min-ess, and no --{typed[0]}.")
    with termination_as_interrupt():
        _run("parameters", "sample", given)


@main.command()
@shared.problem
@click.option("--horizon", type=click.IntRange(1), default=10, help="How many observations ahead.")
@click.option("--paths", type=click.IntRange(2), default=10_000, help="How many futures to simulate.")
@shared.text("--future", "FILE", "Later values of the covariates, in a file like the data's.")
@shared.text("--draws", "FILE", "Of uncertain parameters, from fit --save-draws or sample --out.")
@shared.repeated("--scenario", "LABEL:NAME=VALUE", "Or LABEL:NAME*=FACTOR. Commas join changes.")
@shared.text("--hub", "TARGET", "Make the table a forecasting hub's, for this target.")
@shared.choice("--output-type", "quantile sample", "With --hub; quantiles by default.")
@shared.text("--reference-date", "DATE", "With --hub, horizon 0; by default, the first ahead.")
@click.option("--whole/--no-whole", default=None, help="With --hub, whether values are whole numbers.")
@shared.text("--location", "NAME", "With --hub, that of a single series.")
def forecast(**given: Any) -> None:
    """Filter the series, and predict what follows."""
    _run("states", "forecast", given)


@main.command()
@click.argument("data")
@shared.text("--generation", "MEAN:SD", "The generation interval; or shares for 1,2,... days.", required=True)
@shared.text("--delay", "MEAN:SD", "From infection to report; or shares for 0,1,... days.", required=True)
@shared.text("--completeness", "A,B,C", "The share that is in so far of each of the last counts.")
@click.option("--horizon", type=click.IntRange(0), default=14, help="How many days to forecast.")
@shared.run
@shared.results
@shared.file
def nowcast(**given: Any) -> None:
    """From daily cases, estimate the reproduction number, complete the latest counts, and forecast."""
    _run("states", "nowcast", given | {"model": "renewal"})


@main.command()
@shared.model
@click.argument("data", default="-")
@shared.filtering(10_000)
@shared.rows
@click.option("--step", type=shared.POSITIVE, default=1.0, help="The usual time between rows.")
@click.option("--skip-impossible", is_flag=True, help="Take a row that no particle explains for missing.")
@shared.checkpoint
@shared.as_json
@shared.out
def stream(**given: Any) -> None:
    """Answer each row as it arrives. With --checkpoint, resume and pass over the rows already seen."""
    _run("stream", "stream", given)


@main.command()
@click.option("--particles", type=click.IntRange(10_000), default=100_000, help="For all but London measles.")
@shared.as_json
def benchmark(**given: Any) -> None:
    """Check this machine's answers and time them, on a GPU or TPU if JAX has one. Status 3 is a failure."""
    _run("trials", "benchmark", given)
