"""A detuning or a quench that had only begun when the RF was cut."""

import numpy as np
import pytest

from benchmarks.bench import Bench
from benchmarks.trips import Supervised
from llrfdiag.estimator.trips import TripCause
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.interlock import Failure, Interlock
from llrfdiag.hwsim.settings import IMPERFECT


@pytest.fixture(scope="module")
def watched():
    return Supervised(Bench(hardware=IMPERFECT, noise=5e-4, seed=3))


def cut_by(watched, cause, at_s, delay_s=0.0):
    watched.bench.station.fail(Failure(TripCause(cause), at_s, delay_s, Interlock(off_pulses=0)))
    return watched.run()[0].cut


@pytest.mark.parametrize("at_s", [200e-6, 700e-6])
@pytest.mark.parametrize(("cause", "named"), [("detuning", "detuning"), ("quench", "loss")])
def test_it_is_placed_after_a_few_microseconds(watched, cause, named, at_s):
    watched.bench.station.operate(flavours=(), beam_share=1.0)
    cut = cut_by(watched, cause, at_s, 12e-6)
    assert cut.cause == named
    assert abs(cut.began_s - at_s) < 3 * cut.began_sigma_s < 12e-6


@pytest.mark.parametrize("phase_deg", [0, -30, -85])
def test_beam_that_ramps_has_no_onset(watched, phase_deg):
    beam = BunchTrain(0.4, phase_deg, start_share=0.2, ramp_share=0.3)
    watched.bench.station.operate(flavours=((beam,),), beam_share=1.0)
    watched.run(10)
    for at_s in np.arange(345e-6, 700e-6, 17e-6):
        cut = cut_by(watched, "command", at_s)
        assert cut.began_s == cut.rf_end_s
