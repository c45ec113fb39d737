"""Random stations: a kind of cavity, and each flaw with a chance of a third.

Every channel has an unknown gain. Most sizes are drawn between a fifth of the largest and the
largest. A station that cannot hold its field, or whose amplifier stays at its limit, is drawn
again. All of a station's beams share one phase, unless `--own-phases` is given.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.stations.dice import Dice
from benchmarks.stations.linac import draw_fill, draw_linac_hardware
from llrfdiag.estimator.model import Cavity, Timing
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.lorentz import RIGID, Mechanics, Mode
from llrfdiag.hwsim.processes import QUIET
from llrfdiag.hwsim.settings import (
    PAPER_CAVITY,
    SUPERCONDUCTING_CAVITY,
    Hardware,
    Modulator,
    Operation,
    ReceiverFlaws,
    with_pretrigger,
)
from llrfdiag.hwsim.station import SimulatedStation

__all__ = ["KINDS", "Design", "draw_design"]

# The most that a source can reflect and still be configured as having a circulator.
_CIRCULATOR_REFLECTION = 0.1


class Kind(NamedTuple):
    """A cavity and its pulse."""

    cavity: Cavity
    # From RF on to the end of the record.
    samples: int
    repetition_hz: float
    superconducting: bool = False


KINDS = {
    "25 kHz": Kind(PAPER_CAVITY, 1000, 120.0),
    "4 kHz": Kind(
        Cavity(4e3, 2.0, 1e-6, Timing(0, 250e-6, 900e-6, 300e-6, 880e-6), None, (0, 40e-6)),
        1100,
        60.0,
    ),
    "SC 217 Hz": Kind(SUPERCONDUCTING_CAVITY, 2000, 10.0, True),
    "SC 500 Hz": Kind(
        Cavity(500.0, 2e4, 2e-6, Timing(0, 300e-6, 1500e-6, 340e-6, 1460e-6), None, (0, 40e-6)),
        1100,
        14.0,
        True,
    ),
}


class Design(NamedTuple):
    """All that makes one station, and what its user tells llrfdiag about it."""

    kind: str
    flaws: tuple[str, ...]
    cavity: Cavity
    samples: int
    repetition_hz: float
    mechanics: Mechanics
    hardware: Hardware
    operation: Operation
    noise: float
    configured_half_bandwidth_hz: float
    gate_configured: bool

    def build(self, seed: int | Sequence[int], **settings: Any) -> SimulatedStation:
        """The simulated station. `settings` are further arguments of `SimulatedStation`."""
        station = SimulatedStation(
            self.cavity,
            samples=self.samples,
            repetition_hz=self.repetition_hz,
            hardware=self.hardware,
            mechanics=self.mechanics,
            noise=self.noise,
            seed=seed,
            **settings,
        )
        station.operate(**vars(self.operation))
        return station

    def config(self) -> dict[str, Any]:
        """The configuration. Its detuning limits are those of the true half-bandwidth."""
        timing = vars(self.cavity.timing_s)
        hz = self.cavity.half_bandwidth_hz
        keys = {
            "half_bandwidth_hz": self.configured_half_bandwidth_hz,
            "coupling_beta": self.cavity.coupling_beta,
            "sample_period_s": self.cavity.sample_period_s,
            "timing_s": {
                name: s for name, s in timing.items() if self.gate_configured or "beam" not in name
            },
            "limits": {"detuning_hz": [0.1 * hz, 0.2 * hz]},
        }
        if self.cavity.circulator is False:
            keys["circulator"] = False
        return {"cavities": {"CAV": keys}}


class _Peaks(NamedTuple):
    """The largest level of each wave on ideal hardware, to which real hardware is sized."""

    pickup: float
    forward: float
    reflected: float


def draw_design(
    kind: str,
    rng: np.random.Generator,
    own_phases: bool = False,
    linac_rng: np.random.Generator | None = None,
) -> Design:
    """A random station with a cavity of `KINDS`. Its beams share one phase, unless `own_phases`.

    With `linac_rng`, the flaws of a linac are drawn from that, and `rng` gives what it always does.
    """
    dice, (cavity, samples, repetition_hz, superconducting) = Dice(rng), KINDS[kind]
    lead = int(rng.integers(10, 60)) * dice.has("pretrigger")
    cavity = with_pretrigger(cavity, lead * cavity.sample_period_s)
    mechanics = _mechanics(dice, cavity.half_bandwidth_hz) if superconducting else RIGID
    operation = _operation(dice, own_phases)
    configured_hz = cavity.half_bandwidth_hz * (1 + dice.has("bandwidth") * dice.signed(0.3))
    gated = not dice.has("no-gate")
    linac = None if linac_rng is None else Dice(linac_rng)
    if linac and not superconducting:
        cavity, operation = draw_fill(linac, cavity, operation)
    ideal = Design(
        kind,
        (),
        cavity,
        samples + lead,
        repetition_hz,
        mechanics,
        Hardware(),
        operation,
        0.0,
        configured_hz,
        gated,
    )
    hardware = _hardware(dice, cavity, _peaks(ideal))
    noise = math.exp(dice.between(math.log(1e-4), math.log(3e-3)))
    flaws = tuple(dice.flaws)
    if linac:
        hardware = draw_linac_hardware(linac, hardware, cavity.sample_period_s)
        reflection = max(map(abs, hardware.source.reflections))
        cavity = replace(cavity, circulator=reflection <= _CIRCULATOR_REFLECTION)
        flaws += tuple(linac.flaws)
    return ideal._replace(flaws=flaws, cavity=cavity, hardware=hardware, noise=noise)


def _peaks(ideal: Design) -> _Peaks:
    station = ideal.build(0, amplitudes=QUIET)
    station.operate(beam_share=1.0, flavours_at_random=False)
    pulses = [station.next_pulse()[0] for _ in ideal.operation.flavours]
    return _Peaks(*np.abs(pulses).max(axis=(0, 2))[:3].tolist())


def _mechanics(dice: Dice, half_bandwidth_hz: float) -> Mechanics:
    static_hz = half_bandwidth_hz * dice.between(0.3, 1.5)
    modes = (
        Mode(dice.between(200, 320), dice.between(10, 60), 0.5 * static_hz),
        Mode(dice.between(380, 600), dice.between(10, 60), 0.4 * static_hz),
        Mode(dice.between(1500, 3000), dice.between(5, 30), 0.1 * static_hz),
    )
    return Mechanics(modes, half_bandwidth_hz * dice.between(-0.03, 0.03))


def _operation(dice: Dice, own_phases: bool) -> Operation:
    loading = dice.between(0.8, 1.0) if dice.has("heavy-beam") else dice.between(0.1, 0.5)
    beam = BunchTrain(
        loading,
        dice.between(-40, 10),
        ramp_share=dice.has("ramp") * dice.size(0.5),
        tilt=dice.has("tilt") * dice.signed(0.3),
        chop_share=dice.has("chop") * dice.size(0.5),
        chop_period_us=dice.between(20, 150),
    )
    first: tuple[BunchTrain, ...] = (beam,)
    if dice.has("two-beams"):
        # They share the loading, and the second passes for a part of the gate.
        second = BunchTrain(
            0.3 * loading,
            beam.phase_deg + own_phases * dice.between(-60, 60),
            dice.between(0, 0.4),
            dice.between(0.6, 1),
        )
        first = (replace(beam, loading=0.7 * loading), second)
    flavours = [first]
    if dice.has("flavours"):
        for _ in range(dice.rng.integers(1, 3)):
            other = replace(
                beam,
                loading=dice.size(loading),
                phase_deg=beam.phase_deg + own_phases * dice.between(-20, 20),
                stop_share=dice.between(0.3, 1),
            )
            flavours.append((other,))
    return Operation(
        setpoint_phase_deg=dice.between(-180, 180),
        beam_share=1.0 if dice.has("always-beam") else dice.between(0.3, 0.7),
        beam_phase_jitter_deg=dice.has("beam-phase") * dice.size(2.0),
        flavours=tuple(flavours),
        flavours_at_random=dice.between(0, 1) < 0.5,
    )


def _receivers(
    dice: Dice, cavity: Cavity, peaks: _Peaks
) -> tuple[ReceiverFlaws, ReceiverFlaws, ReceiverFlaws]:
    offset, spur, imbalance = dice.has("offset"), dice.has("spur"), dice.has("imbalance")
    compression = dice.has("rx-compression")
    spur_hz = dice.signed(0.3) / cavity.sample_period_s
    pickup, forward, reflected = (
        ReceiverFlaws(
            offset * dice.phasor(0.01),
            spur * dice.size(0.005),
            spur_hz,
            imbalance * dice.phasor(0.01),
            # Each receiver is padded to suit its own wave, so the 2 % are at that wave's peak.
            compression * dice.size(0.02) / peak**2,
        )
        for peak in peaks
    )
    return pickup, forward, reflected


def _modulator(dice: Dice) -> Modulator:
    locked = dice.between(0, 1) < 0.5
    return Modulator(
        jitter_deg=dice.has("hv-jitter") * dice.size(1.0),
        droop_deg_per_ms=dice.has("droop") * dice.signed(10.0),
        ripple_deg=dice.has("locked-ripple" if locked else "free-ripple") * dice.size(1.0),
        ripple_hz=dice.between(3e3, 30e3),
        ripple_locked=locked,
        new_ripple_hz=dice.between(3e3, 30e3),
    )


def _hardware(dice: Dice, cavity: Cavity, peaks: _Peaks) -> Hardware:
    lag, crosstalk, saturation = dice.has("lags"), dice.has("directivity"), dice.has("saturation")
    # Any two channels are then up to 5 samples apart.
    delays = dice.has("delays") * dice.rng.uniform(-2.5, 2.5, 4)
    gains = dice.rng.uniform(0.5, 2, 4) * np.exp(2j * math.pi * dice.rng.random(4))
    return Hardware(
        loop_delay_samples=int(lag),
        amplifier_lag_samples=lag * dice.size(0.7),
        receiver_filter_samples=lag * dice.size(1.0),
        reflected_into_forward=crosstalk * dice.phasor(0.03),
        forward_into_reflected=crosstalk * dice.phasor(0.03),
        gains=tuple(gains.tolist()),
        adc_step=dice.has("adc") * 2.0**-12,
        saturation_level=saturation * dice.between(1.4, 2.5) * peaks.forward,
        saturation_phase_deg=saturation * dice.signed(20.0),
        modulator=_modulator(dice),
        edge_samples=dice.has("soft-edges") * int(dice.rng.integers(2, 11)),
        receivers=_receivers(dice, cavity, peaks),
        delays_samples=tuple(delays.tolist()),
        trigger_jitter_samples=dice.has("trigger-jitter") * dice.size(0.5),
        phase_noise_deg=dice.has("phase-noise") * dice.size(0.1),
    )
