"""What is compiled ahead of the pulses. Each check needs a process that has loaded nothing yet."""

import pickle
import sys

from tests.estimator.support import shared
from tests.estimator.test_compiled import STATIONS, with_rare_pulses
from tests.support import Process

LOADED = """\
from llrfdiag.estimator import jit

def loaded():
    return {(it.__name__, given) for it in jit._compiling.ours for given in it.signatures}
"""
AFTER_WARM_UP = """\
import pickle, sys
from llrfdiag.estimator.analyzer import Analyzer, warm_up
from llrfdiag.estimator.stages.screening.pulse import screen

warm_up()
before = loaded()
for cavity, calibration, pulses in pickle.load(open(sys.argv[1], "rb")):
    analyzer = Analyzer(cavity, calibration, searches=False)
    for pulse in pulses:
        screen(cavity, pulse)
        analyzer.analyze(pulse)
        analyzer.again(pulse)
print(*loaded() - before, sep="\\n", end="")
"""
SECOND_CORE = """\
from llrfdiag.compiling import compile_later_stages

compile_later_stages()
print(*{it.__module__.rpartition(".")[2] for it in jit._compiling.ours if it.signatures})
"""


def printed(program, *arguments):
    with Process([sys.executable, "-c", LOADED + program, *arguments]) as process:
        assert process.wait(300) == 0, process.stderr
        return process.stdout


def test_no_pulse_needs_code_that_the_warm_up_has_not_loaded(tmp_path):
    benches = map(shared, STATIONS)
    cases = [(it.cavity, it.calibration, with_rare_pulses(it)) for it in benches]
    (tmp_path / "cases").write_bytes(pickle.dumps(cases))
    assert printed(AFTER_WARM_UP, tmp_path / "cases") == ""


def test_the_second_core_gets_to_the_later_stages_without_the_earlier_ones():
    modules = set(printed(SECOND_CORE).split())
    assert modules >= {"beam", "continuity", "run", "profile"}
    assert not modules & {"channels", "coupler", "analyzer"}
