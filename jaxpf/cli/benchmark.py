"""``jaxpf benchmark``: whether this machine's device gives the right answers, and how fast."""

import click
import jax

import jaxpf as pf
from jaxpf.cli.messages import DOUBTFUL_STATUS, show
from jaxpf.cli.options import Request
from jaxpf.cli.output import print_json
from jaxpf.cli.trials import HEADINGS, RUNS, line_of, measure, standard_trials


def benchmark(request: Request) -> None:
    """Print a row for each problem, and exit with `DOUBTFUL_STATUS` unless all are right."""
    device = jax.devices()[0].device_kind
    if not request.json:
        show(f"jaxpf {pf.__version__} and JAX {jax.__version__} on {device}; the mean of {RUNS} runs")
        show(HEADINGS)
    rows = []
    for trial in standard_trials(request.particles):
        rows.append(measure(trial))
        if not request.json:
            show(line_of(rows[-1]))
    if request.json:
        print_json({"device": device, "problems": rows})
    if any(row["verdict"] != "right" for row in rows):
        click.get_current_context().exit(DOUBTFUL_STATUS)
