import traceback
from pathlib import Path

import jaxpf as pf
from jaxpf.engine.resampling.schemes import SCHEMES
from tests.support import AR1, KEY, PHI


def test_at_most_ten_frames_lead_from_the_filter_to_the_resampler(monkeypatch):
    package = Path(pf.__file__).parent
    resample = SCHEMES["systematic"]
    stacks = []

    def watched(*arguments):
        frames = traceback.extract_stack()
        stacks.append([frame.name for frame in frames if package in Path(frame.filename).parents])
        return resample(*arguments)

    monkeypatch.setitem(SCHEMES, "systematic", watched)
    # A model of its own, so that the filter is traced afresh.
    pf.particle_filter(KEY, AR1.replace(initial=lambda key, params, ctx: 0.0), PHI, [1.0, 2.0], 10)
    assert stacks
    for names in stacks:
        assert names[0] == "particle_filter"
        assert len(names) <= 10, names
