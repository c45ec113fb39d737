"""One seeded draw of the random processes, played through each observer's loop."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.analyzer import Analyzer
from llrfdiag.estimator.calibrated.record import Calibration
from llrfdiag.estimator.model import ComplexArray, FloatArray
from llrfdiag.hwsim.course import build_course
from llrfdiag.hwsim.paper_control import OBSERVERS, PaperController, observer_gains
from llrfdiag.hwsim.plant import build_plant
from llrfdiag.hwsim.processes import Processes
from llrfdiag.hwsim.program import build_program
from llrfdiag.hwsim.settings import IDEAL, PAPER_CAVITY, Operation
from llrfdiag.hwsim.study.conditions import Case, Conditions

SAMPLES = 1000
_PERIOD_S = 1 / 120


class Realization(NamedTuple):
    """All that is random in one pulse."""

    # The truth and the plant's course, by whether there is beam and whether the receiver drifts.
    variants: dict[tuple[bool, bool], tuple[FloatArray, ComplexArray]]
    noise: ComplexArray


class StudyRun(NamedTuple):
    """Truth and estimates have the rows detuning (Hz), forward and receiver drift (degrees)."""

    truth: FloatArray
    estimates: FloatArray
    field: ComplexArray
    pulse: ComplexArray


class Bench:
    """The paper's cavity, ideal but for its random processes. For one thread at a time."""

    def __init__(self, conditions: Conditions) -> None:
        # The paper closes its loop from the first sample.
        self.cavity = cavity = replace(PAPER_CAVITY, open_loop_s=None)
        self._conditions = conditions
        beam = Operation(
            beam_loading=conditions.beam_loading, beam_phase_deg=conditions.beam_phase_deg
        )
        self.program = build_program(cavity, beam, SAMPLES)
        self._plant = build_plant(IDEAL, cavity.bandwidth, cavity.kappa, (1 + 0j, 1 + 0j))
        self._units = np.array([[1 / cavity.radians_per_hz], [180 / math.pi], [180 / math.pi]])
        # The shipped beam fit needs the whole pulse, so in a loop the nominal beam stands for it.
        self._controllers = {
            name: PaperController(observer_gains(name, cavity), beam_announced=name == "shipped")
            for name in OBSERVERS
        }
        self._analyzer = Analyzer(cavity, Calibration.identity(cavity), compiled=False)

    def draw(self, seed: int, index: int) -> Realization:
        """A realization that depends on nothing but the conditions and these two numbers."""
        rng, conditions = np.random.default_rng([seed, index]), self._conditions
        traces = Processes(conditions, self.cavity, _PERIOD_S, rng).next_pulse(SAMPLES + 1)
        beam = self.program.beam * (1 + conditions.beam_jitter * rng.standard_normal())
        noise = conditions.noise * rng.standard_normal((4, 2 * SAMPLES))
        variants = {
            (loaded, drifting): (
                truth[:3, :-1],
                build_course(self.cavity, self.program, truth, beam * loaded),
            )
            for drifting, truth in ((True, traces), (False, traces * [[1], [1], [0], [1], [1]]))
            for loaded in (False, True)
        }
        return Realization(variants, noise.view(np.complex128))

    def close_loop(self, drawn: Realization, case: Case, controller: PaperController) -> StudyRun:
        """Run a case's pulse under any controller, with the estimates of its observer."""
        truth, course = drawn.variants[case.beam, case.receiver_drift]
        pulse = drawn.noise.copy()
        field, estimates = controller.observe(self._plant, course, self.program, case.beam, pulse)
        return StudyRun(truth, estimates * self._units, field, pulse)

    def play(self, drawn: Realization, case: Case) -> StudyRun:
        """Run a case. The shipped estimates are the IOC's: from the waveforms and nothing else."""
        outcome = self.close_loop(drawn, case, self._controllers[case.observer])
        if case.observer == "shipped":
            traces = self._analyzer.analyze(outcome.pulse, traces=True).traces
            outcome.estimates[:] = traces[:3] if traces else np.nan
        return outcome
