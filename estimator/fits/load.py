"""What loads the cavity in one pulse: its own losses, from the decay, and the beam."""

import math
from typing import NamedTuple

from llrfdiag.estimator.calibration.record import Calibration
from llrfdiag.estimator.fits.beam import find_gate, fit_beam, misfit
from llrfdiag.estimator.fits.decay import fit_decay
from llrfdiag.estimator.fits.remainder import balance, fit_coupling
from llrfdiag.estimator.model import Cavity, ComplexArray

__all__ = ["Beam", "Decay", "LoadFit"]

# Unexplained load, in half-bandwidths, that starts a search for the beam's real gate, and that
# leaves the detuning unknown: a fifth of its default limit.
_SUSPECT, _UNEXPLAINED = 0.002, 0.02
_SMALLEST_BEAM = 0.003
# How far in nepers a decay may be from an exponential.
_BENT, _SHAPELESS = 0.005, 0.1


class Decay(NamedTuple):
    """Rates in radians a sample, or NaN with the reason."""

    loss: float
    detuning: float
    start: int
    why_unknown: str = ""


class Beam(NamedTuple):
    """The beam phasor in its gate. `why_unknown` also holds for the detuning."""

    phasor: complex
    gate: tuple[int, int]
    # The forward wave's hold on the field, against the calibration.
    coupling: float
    misfit: float
    why_unknown: str = ""


class LoadFit:
    """Works on the waves of `unmix`, in which `rf` spans the RF and `noise` is per sample."""

    def __init__(self, cavity: Cavity, calibration: Calibration) -> None:
        self._windows = cavity.windows
        self._bandwidth = calibration.half_bandwidth_hz * cavity.radians_per_hz
        self._lead = calibration.lead_samples
        self._usual = 2 * calibration.balance_misfit

    def _coupling(self, waves: ComplexArray, on: int) -> float:
        windows = self._windows
        gated = windows.beam_off > windows.beam_on
        stop = min(windows.flattop, windows.beam_on) if gated else windows.flattop
        fitted = fit_coupling(waves, self._bandwidth, self._lead, on, stop)
        return fitted if 0.1 < fitted < 10 and abs(fitted - 1) > 0.01 else 1.0

    def decay(self, waves: ComplexArray, rf: tuple[int, int], noise: float) -> Decay:
        """The loss and detuning after RF off."""
        windows, bandwidth, (on, ended) = self._windows, self._bandwidth, rf
        loss, detuning, error, bent, start = fit_decay(
            waves[0], waves[1], ended, bandwidth, self._lead, noise
        )
        # Beam that outlasts the RF would pass for a loss, but for the bend that it leaves. A quench
        # may bend the decay too, so the bar is strict only where beam is the likelier cause: its
        # gate is near, the loss is off, and the fill shows no change in the coupler.
        near = windows.beam_on < windows.beam_off > ended - 4 * windows.block
        suspect = bent > _BENT and near and abs(loss / bandwidth - 1) > 0.05
        straight = bent < _SHAPELESS and not (suspect and abs(self._coupling(waves, on) - 1) < 0.05)
        # A rough figure will do for a loss that is plainly far too high.
        if error < max(0.025 * loss, (loss - 1.5 * bandwidth) / 4) and straight:
            return Decay(loss, detuning, start)
        if ended + 4 > waves.shape[1]:
            return Decay(math.nan, math.nan, start, "the record holds no decay after RF off")
        # An arc leaves no decay to fit, but it takes far more drive than any beam does.
        last = slice(max(windows.on, ended - 3 * windows.block - 3), max(1, ended - 3))
        field, forward = complex(waves[0, last].sum()), complex(waves[1, last].sum())
        drive = (forward / field).real if field else 0.0
        left = abs(waves[0, min(waves.shape[1] - 1, ended + round(1 / bandwidth))])
        if drive > 2 and left * (last.stop - last.start) < 0.2 * abs(field) + 3 * noise:
            return Decay(drive * bandwidth, math.nan, start, "the field collapsed before RF off")
        why = "is not exponential" if bent > 0 and not straight else "is too short or too noisy"
        return Decay(math.nan, math.nan, start, f"the decay after RF off {why}")

    def beam(self, waves: ComplexArray, rf: tuple[int, int], noise: float, decay: Decay) -> Beam:
        """The beam in the configured gate, or where it really was if that does not fit."""
        _, _, _, beam_on, beam_off, end, block = self._windows
        bandwidth, lead, (on, ended) = self._bandwidth, self._lead, rf
        extra_loss = decay.loss / bandwidth - 1 if decay.loss > 0 else 0.0
        changed = abs(extra_loss) > 0.03
        coupling = self._coupling(waves, on) if changed else 1.0
        # Beam may outlast a pulse that was cut short, so only a clean decay joins the fit.
        stop = ended if decay.why_unknown or changed else end
        steps, origin = balance(waves, bandwidth, lead, coupling, on, stop, block)

        def fitted_in(gate: tuple[int, int]) -> Beam:
            phasor, why = 0j, ""
            if gate[1] > gate[0]:
                fall = (ended, decay.start)
                phasor, error = fit_beam(steps, origin, block, bandwidth, gate, fall)
                if not error < _UNEXPLAINED:
                    why = "the beam cannot be told from detuning: too little field outside its gate"
                if not abs(phasor) > max(5 * error, _SMALLEST_BEAM):
                    phasor = 0j
            left = misfit(steps, origin, block, bandwidth, gate, ended, phasor, extra_loss, noise)
            return Beam(phasor, gate, coupling, left, why)

        beam = fitted_in((beam_on, min(beam_off, ended) if ended < self._windows.off else beam_off))
        if beam.misfit > _SUSPECT + self._usual:
            # An arc or quench that starts on the flattop would pass for a beam.
            if changed and beam.misfit > _UNEXPLAINED + self._usual:
                return beam._replace(why_unknown="the loaded Q changed during the pulse")
            first, last = find_gate(steps, origin, block, ended)
            found = fitted_in((beam_on if abs(first - beam_on) <= block else first, last))
            if found.phasor and not found.why_unknown and found.misfit < beam.misfit / 2:
                beam = found
        if beam.misfit > _UNEXPLAINED + self._usual:
            return beam._replace(why_unknown="the load varies in a way that no one beam explains")
        return beam
