"""Run the checks, printing each figure beside what was expected. A miss is an error."""

import argparse
import math
import sys
import time

from validation import (
    default_fits,
    epidemics,
    events,
    filter_family,
    inference,
    influenza,
    installation,
    low_variance,
    maximum_likelihood,
    neural,
    panels,
    real_fits,
    renewal,
    saskatchewan,
    small_epidemic,
    spatial,
    static,
    streaming,
    synthetic,
    waiting,
)
from validation.common import Outcome
from validation.data import MissingDataError
from validation.posteriors import checks as posteriors

CHECKS = {
    check.__name__: check
    for check in (
        maximum_likelihood.ar1,
        maximum_likelihood.ar1_long,
        maximum_likelihood.monte_carlo_errors,
        maximum_likelihood.nile,
        maximum_likelihood.sterling,
        default_fits.textbook_fits,
        default_fits.varied_fits,
        default_fits.unseen_fits,
        default_fits.profiles,
        real_fits.published_fits,
        real_fits.further_fits,
        real_fits.boarding_school_profile,
        neural.neural_training,
        epidemics.london,
        epidemics.dacca,
        epidemics.consett,
        filter_family.unbiasedness,
        small_epidemic.look_ahead_bias,
        low_variance.twisted_dimensions,
        low_variance.twisted_sterling,
        low_variance.single_run_error,
        inference.consett_search,
        inference.dacca_search,
        inference.sterling_posterior,
        posteriors.exact_posteriors,
        posteriors.exact_hierarchy,
        posteriors.posterior_calibration,
        posteriors.sterling_by_weights,
        posteriors.consett_posterior,
        posteriors.school_posterior,
        posteriors.polio_posterior,
        posteriors.pooled_posterior_exact,
        posteriors.pooled_posterior,
        saskatchewan.saskatchewan_skeleton,
        saskatchewan.saskatchewan,
        saskatchewan.saskatchewan_by_age,
        saskatchewan.saskatchewan_forecasts,
        panels.gompertz_panel,
        panels.twenty_towns,
        spatial.ring,
        spatial.ring_fit,
        spatial.lorenz,
        waiting.waiting_times,
        events.master_equation,
        events.stiff_equation,
        renewal.renewal_coverage,
        renewal.renewal_calibration,
        renewal.renewal_time,
        synthetic.ricker_fits,
        synthetic.ricker_posteriors,
        synthetic.ricker_probes,
        influenza.submitted_scores,
        influenza.flusight,
        static.sonar,
        streaming.killed_stream,
        installation.installation,
    )
}


def _line(outcome: Outcome) -> str:
    if not outcome.has_target:
        return f"       {outcome.label}: {outcome.obtained:.5g}"
    if outcome.below == outcome.above:
        allowed = f"+- {outcome.below:.3g}"
        if outcome.cap < math.inf:
            allowed += f" (capped at {outcome.cap:g})"
    elif max(outcome.below, outcome.above) < math.inf:
        allowed = f"-{outcome.below:.3g} +{outcome.above:.3g}"
    else:
        allowed = "or more" if outcome.above else "or less"
    error = "" if math.isnan(outcome.error) else f", Monte Carlo error {outcome.error:.2g}"
    return (
        f"  {'ok  ' if outcome.passed else 'MISS'} {outcome.label}: expected {outcome.expected:.7g} "
        f"{allowed}, obtained {outcome.obtained:.7g}{error}"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {list(CHECKS)}; all by default")
    names = parser.parse_args().names or list(CHECKS)
    if unknown := set(names) - set(CHECKS):
        parser.error(f"no check is called {sorted(unknown)}")
    passes, skipped = [], 0
    for name in names:
        print(name, flush=True)
        start = time.perf_counter()
        try:
            for outcome in CHECKS[name]():
                print(_line(outcome), flush=True)
                passes += [outcome.passed] if outcome.has_target or not outcome.passed else []
        except MissingDataError as reason:
            print(f"  skipped: {reason}")
            skipped += 1
        print(f"  {time.perf_counter() - start:.0f} s")
    print(f"{sum(passes)} passed, {len(passes) - sum(passes)} failed, {skipped} skipped")
    return 0 if all(passes) else 1


if __name__ == "__main__":
    sys.exit(main())
