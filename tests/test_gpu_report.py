import json

import pytest

from benchmarks.gpu import references, report
from benchmarks.gpu.workloads import WORKLOADS, ar1
from jaxpf.cli.trials import Trial
from tests.support import ar1_log_likelihood


def run(tmp_path, *arguments):
    path = tmp_path / "report.json"
    return report.main(["--out", str(path), *arguments]), json.loads(path.read_text())


def test_the_reports_kalman_filter_is_right():
    assert references.ar1_log_likelihood(0.3) == pytest.approx(ar1_log_likelihood(ar1().data, 0.3))


def test_a_fault_is_recorded_and_an_interruption_loses_nothing(tmp_path, monkeypatch):
    def interrupt(key):
        raise KeyboardInterrupt

    estimates = {"right": lambda key: 1, "WRONG": lambda key: float("nan"), "ERROR": lambda key: 1 / 0}
    trials = [Trial(name, 1, estimate, 1, 0.1, 1) for name, estimate in estimates.items()]
    monkeypatch.setattr(report, "trials", lambda is_reduced: trials)
    status, saved = run(tmp_path)
    assert (status, saved["finished"]) == (1, True)
    assert [row["verdict"] for row in saved["problems"]] == list(estimates)

    trials.insert(1, trials[0]._replace(estimate=interrupt))
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    saved = json.loads((tmp_path / "report.json").read_text())
    assert (saved["finished"], len(saved["problems"])) == (False, 1)
    status, saved = run(tmp_path, "--minutes", "0")
    assert (status, saved["finished"], saved["problems"]) == (1, False, [])


@pytest.mark.slow
def test_a_reduced_report(tmp_path):
    status, saved = run(tmp_path, "--reduced")
    verdicts = {row["name"]: row["verdict"] for row in saved["problems"]}
    assert status == 0
    assert set(WORKLOADS) < set(verdicts)
    # So few particles cannot settle the long series, nor a gradient.
    assert all(
        verdict == "right"
        for name, verdict in verdicts.items()
        if name.startswith(("ar1", "surface", "default"))
    )
