"""A check returns findings and says nothing; the algorithms and `pf.check` pass on the same ones."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf as pf
from jaxpf.checks.runs import findings_before
from jaxpf.filters import checking
from jaxpf.filters.problem import make_problem
from tests.support import AR1, KEY, PHI

pytestmark = pytest.mark.usefixtures("quick_compiling")

SPARE = PHI | {"spare": 1.0}
WIDE = np.zeros((6, 3))


def findings():
    problem = make_problem(AR1, WIDE, 2, pf.Filter())
    return list(findings_before(problem.case(problem.complete(SPARE))))


def test_a_filter_warns_at_the_callers_line_of_what_the_checks_return(recwarn):
    found = findings()
    assert [finding.topic for finding in found] == ["parameters", "data"]
    assert not recwarn.list
    pf.log_likelihood(KEY, AR1, SPARE, WIDE, 7)
    assert [str(warning.message) for warning in recwarn] == [finding.message for finding in found]
    assert [warning.category for warning in recwarn] == [UserWarning, pf.DataWarning]
    assert {warning.filename for warning in recwarn} == {__file__}


@pytest.mark.slow
def test_a_report_has_them_once_even_when_nothing_is_traced_afresh():
    model = AR1.replace(sample_observation=None)
    for _ in range(2):
        report = pf.check(KEY, model, SPARE, WIDE[:, 0], 20)
        assert [each for each in report.findings if "never reads" in each.message] == findings()[:1]


def test_a_proposal_is_tested_once_for_each_value_of_the_parameters(monkeypatch):
    """Its density has a variance for a standard deviation, which is right only at 1."""
    model = AR1.replace(log_transition=lambda z, x, params, ctx: norm.logpdf(z, params["phi"] * x))
    proposal = pf.Proposal(
        sample=lambda key, x, y, params, ctx: y + params["sd"] * jax.random.normal(key),
        log_density=lambda z, x, y, params, ctx: norm.logpdf(z, y, params["sd"] ** 2),
    )
    tests = []
    test = checking.filter_findings
    monkeypatch.setattr(checking, "filter_findings", lambda *given: tests.append(1) or test(*given))

    def run(seed, sd):
        pf.log_likelihood(jax.random.key(seed), model, PHI | {"sd": sd}, WIDE[:, 0], 20, proposal=proposal)

    for seed in range(10):
        run(seed, 1.0)
    assert len(tests) == 1
    for seed in range(2):
        with pytest.warns(pf.ModelWarning, match="weights of this proposal are wrong"):
            run(seed, 2.0)
    assert len(tests) == 2
