"""A station's calibration: its hardware, its healthy residuals and the zero of each drift."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from llrfdiag.estimator.calibrated.stored import Complex, NonZero, Size, StoredRecord, dump, parse
from llrfdiag.estimator.model import Cavity, ComplexArray

COMPRESSION_TERMS = 4
# The slopes of the pickup and of reflected, which stand for their delays; forward; reflected; a
# constant; each measured channel's conjugate; and each one's cubic term.
COUPLER_TERMS = 11
# Interleaved beams that each get a zero of their own.
MOST_BEAMS = 6
_Curve = Annotated[tuple[Complex, ...], Field(max_length=COMPRESSION_TERMS)]


def padded(values: tuple[complex, ...], *shape: int) -> ComplexArray:
    """Stored terms, row by row, as an array of this shape. Those that are absent are 0."""
    array = np.zeros(shape, np.complex128)
    array.flat[: len(values)] = values
    return array


def _is_a_tone(frequency: float) -> float:
    if abs(frequency) < 1e-6:
        raise ValueError("it is too slow for a spur")
    return frequency


@dataclass(frozen=True)
class MeanSigma(StoredRecord):
    """The mean of a quantity over healthy pulses, and its standard deviation."""

    mean: float = 0.0
    sigma: Size = 0.0


@dataclass(frozen=True)
class ReceiverCorrection(StoredRecord):
    """What undoes the flaws of one measured channel. From its raw samples s:

        v[k] = s[k] + image conj(s[k]) + compression |s[k]|^2 s[k] - offset
        corrected[k - shift] = v[k] + taps[0] (v[k] - v[k - 1]) + taps[1] (v[k + 1] - v[k])

    `shift` undoes a delay of whole samples, and `taps` the rest of it and a filter's rounding.
    """

    offset: Complex = 0j
    image: Complex = 0j
    compression: Complex = 0j
    shift: Annotated[int, Field(ge=-1000, le=1000)] = 0
    taps: tuple[float, float] = (0.0, 0.0)

    @property
    def delay(self) -> float:
        """By how many samples the channel is behind forward."""
        return self.shift + sum(self.taps)


@dataclass(frozen=True)
class Amplifier(StoredRecord):
    """How the healthy drive chain turns the command u into the forward wave F:

        F(t) = gain shape(t) lowpass(delayed(v (1 + c1 q + c2 q^2 + ...)))

    where v = u / level, and q = |v|^2 - 1 is the drive power against the flattop's.
    """

    gain: NonZero = 1 + 0j
    # The command's amplitude on the flattop.
    level: Annotated[float, Field(gt=0)] = 1.0
    delay_samples: Annotated[float, Field(gt=-1e6, lt=1e6)] = 0.0
    # The time constant of the low-pass.
    lag_samples: Size = 0.0
    # c1, c2 and so on. Above the power |v|^2 = top_power only c1 goes on, as a soft saturation.
    compression: _Curve = ()
    top_power: Size = 1.0
    # The covariance of those terms, row by row: of the gain's in the real part, and of the
    # phase's in the imaginary part.
    covariance: Annotated[tuple[Complex, ...], Field(max_length=COMPRESSION_TERMS**2)] = ()
    # Droop and ripple, and the drive power that they were measured at, in the middle of equal
    # slices of time. The slices start at RF on and cover the share `span` of the RF pulse.
    shape: tuple[Complex, ...] = ()
    power: tuple[Size, ...] = ()
    span: Annotated[float, Field(gt=0, le=1)] = 1.0
    # The share of the field that the source adds to F while RF is on, beyond what it adds in the
    # decay. A tube without a circulator reflects otherwise once it is cut off.
    reflection: Complex = 0j
    reflection_sigma: Size = 0.0
    # The lowest and the highest mean of |v|^2 on a flattop of the calibration, if they are known.
    flattop_powers: tuple[Size, Size] | None = None


@dataclass(frozen=True)
class BeamPhase(StoredRecord):
    """A beam's phase in the calibration's pulses, in radians."""

    phase: float
    sigma: Size
    # How far it differs from pulse to pulse, where flavours of beam have phases of their own.
    scatter: Size = 0.0


@dataclass(frozen=True)
class TrackedPhase(StoredRecord):
    """What the pulses since the calibration have shown of the beam's phase; see `PhaseTracker`."""

    phase: float
    variance: Size
    # The variance of errors that every pulse shares, which no averaging removes.
    shared: Size = 0.0
    # The recent mean of the measurements' departures, in sigmas.
    trend: float = 0.0


@dataclass(frozen=True)
class ReferenceZero(StoredRecord):
    """The reference channel when it was healthy. Phases are in radians."""

    phase: float = 0.0
    sigma: Size = 0.0
    # The rms change of its phase from pulse to pulse, and whether the other channels have it too.
    scatter: Size = 0.0
    shared: bool = True
    # Its raw amplitude, or 0 if that is not known; and whether it showed any noise.
    level: Size = 0.0
    noisy: bool = False
    # Whether it was taken later than the calibration's other zeros.
    added: bool = False

    @property
    def oscillator_scatter(self) -> float:
        """The part of the scatter that is not the reference's own."""
        return self.scatter if self.shared else 0.0


@dataclass(frozen=True)
class NoiseModel(StoredRecord):
    """What healthy residuals look like. With the defaults, each pulse goes by its own noise.

    Sizes of signals are in the raw pickup's units. A pattern has one entry for each block.
    """

    # The noise in each of I and Q of one sample: of the coupler's residual, which holds that of
    # all three channels, and the pickup's share of that.
    coupler_noise: Size = 0.0
    pickup_share: Annotated[float, Field(ge=0, le=1)] = 3**-0.5
    # The coupler's mean residual, over the flattop's pickup; and the mean square of what is left.
    coupler_pattern: tuple[Complex, ...] = ()
    coupler_residual: MeanSigma = MeanSigma()
    # The usual means of the `COUPLER_TERMS`, and the covariance of their weights, row by row.
    coupler_terms: Annotated[tuple[Complex, ...], Field(max_length=COUPLER_TERMS)] = ()
    coupler_covariance: Annotated[tuple[Complex, ...], Field(max_length=COUPLER_TERMS**2)] = ()
    # The scatter of one monitor against the other, in radians or nepers.
    monitor_sigma: Size = 0.0
    # The part of that which is a slow wander, and no noise.
    monitor_wander: Size = 0.0
    # The decay: the relative scatter of its rate, and its rms distance from an exponential.
    loss_sigma: Size = 0.0
    decay_bend: MeanSigma = MeanSigma()
    # The drive chain: the mean square change of its shape, and the error that its wobble within
    # a pulse leaves in the flattop's mean, in radians.
    distortion: MeanSigma = MeanSigma()
    forward_sigma: Size = 0.0
    # The mean detuning, in half-bandwidths, and how rough one pulse's departure from it is: the
    # `walk` and `bend` of `smooth_fit`. No bend means that it is not known.
    detuning_pattern: tuple[float, ...] = ()
    # If the calibration had no beam, the mean load in the same way: what a neighbouring mode or a
    # loss that depends on the field leaves in every pulse.
    load_pattern: tuple[float, ...] = ()
    walk: Size = 1.0
    bend: Size | None = None
    # The rms of the field's fast phase noise, in radians.
    phase_noise: Size = 0.0
    # The signs that the waveforms are of one pulse; see `consistency/mixed.py`.
    forward_echo: MeanSigma = MeanSigma()
    reflected_echo: MeanSigma = MeanSigma()
    turning: MeanSigma = MeanSigma()
    # The calibration's own sigmas. Each is relative, or in radians: of the forward wave's scale
    # in size and in phase, of its cross-talk, of the half-bandwidth, and of the two zeros.
    scale_sigma: tuple[Size, Size] = (0.0, 0.0)
    cross_talk_sigma: Size = 0.0
    bandwidth_sigma: Size = 0.0
    forward_zero_sigma: Size = 0.0
    receiver_zero_sigma: Size = 0.0
    # The sigma of the forward channel's IQ imbalance. It counts as far as the forward wave has
    # turned from its mean on the calibration's flattops.
    image_sigma: Size = 0.0
    usual_forward: Complex = 0j
    # The same mean over the field, at which `scale_sigma` holds.
    usual_drive: Complex = 0j
    # What `fit_fill` reads, which a loss that depends on the field moves away from 1.
    usual_fill: tuple[float, float] | None = None
    # The mean load late in the fill as a share of the field, less what noise could explain.
    fill_load: float | None = None
    # What the `DecayCheck` found in the calibration's pulses, if it could run; and the
    # scatter of one pulse's jump, for each of its degrees.
    jump: float | None = None
    jump_sigma: tuple[Size, Size] = (0.0, 0.0)
    # How far the healthy station is from the model at all, as a share of the field.
    model_error: Size = 0.0


@dataclass(frozen=True)
class Calibration(StoredRecord):
    """Everything that the analysis learns from healthy pulses."""

    half_bandwidth_hz: Annotated[float, Field(gt=0)]
    # Weights of the forward and reflected channels that give the field, and the true forward
    # wave, both in the raw pickup's units.
    field_mix: tuple[NonZero, NonZero]
    forward_mix: tuple[NonZero, Complex]
    # Of the pickup, forward and reflected channels.
    receivers: tuple[ReceiverCorrection, ReceiverCorrection, ReceiverCorrection] = (
        ReceiverCorrection(),
    ) * 3
    # The frequencies of the receivers' spurs, in cycles a sample.
    spurs: tuple[Annotated[float, Field(ge=-1, le=1), AfterValidator(_is_a_tone)], ...] = ()
    # How far forward must be moved earlier to be the wave that acts between two samples.
    lead_samples: float = 0.0
    amplifier: Amplifier | None = None
    # Against the RF reference, as the forward monitor sees it.
    beam: BeamPhase | None = None
    # Against the field, for each beam that it could tell apart.
    beam_zeros: Annotated[tuple[BeamPhase, ...], Field(max_length=MOST_BEAMS)] = ()
    # The time constant with which a beam near 90 degrees rises, once its gate has opened.
    beam_rise_s: Size = 0.0
    # Only in a capture, which starts from what the IOC knew at its first pulse.
    tracked: TrackedPhase | None = None
    # The mean forward wave in `open_loop_s`; or the finding that feedback acts there.
    open_loop_forward: NonZero | None = None
    loop_was_closed: bool = False
    # The pickup on the flattop, where feedback was seen to hold it.
    setpoint: NonZero | None = None
    # Gain in nepers and phase in radians that the calibration's own pulses showed.
    forward_zero: Complex = 0j
    receiver_zero: Complex = 0j
    monitor_zero: Complex = 0j
    reference: ReferenceZero | None = None
    # Each raw channel's rms, but for the reference.
    levels: Annotated[tuple[Size, ...], Field(max_length=4)] = ()
    noise: NoiseModel = NoiseModel()
    # The rms by which the field mix misses the pickup, sample by sample, as a share of it.
    residual: Size = 0.0
    # How many pulses it was made from; 0 for the identity.
    pulses: Annotated[int, Field(ge=0)] = 0
    warnings: tuple[str, ...] = ()

    @classmethod
    def identity(cls, cavity: Cavity) -> "Calibration":
        """For inputs that already fit the model. Open-loop command and reference have phase 0."""
        share = complex(1 / cavity.kappa)
        return cls(
            float(cavity.half_bandwidth_hz),
            field_mix=(share, -share),
            forward_mix=(1 + 0j, 0j),
            amplifier=Amplifier(),
            open_loop_forward=1 + 0j,
            reference=ReferenceZero(),
        )

    @property
    def has_drive(self) -> bool:
        """Whether it knows the drive chain."""
        return self.amplifier is not None

    @property
    def leak(self) -> complex:
        """The forward channel over the reflected one in the decay, each by its weight in the field.

        It is the coupler's cross-talk, plus the share of that wave that the source returns.
        """
        (a, b), (f, r) = self.field_mix, self.forward_mix
        return -a * r / (b * f)

    @property
    def pull(self) -> complex:
        """The share of the field that `forward_mix` takes out of the measured forward wave.

        If the source returns that wave, it is no cross-talk. The cavity's own loss is then larger
        by its real part, and its own detuning smaller by its imaginary part, in half-bandwidths.
        """
        return -self.forward_mix[1] / self.field_mix[1]

    def own_half_bandwidth_hz(self, cavity: Cavity) -> float:
        """That of the cavity alone if it has no circulator, and otherwise with its waveguide."""
        return self.half_bandwidth_hz * (1 + self.pull.real * (cavity.circulator is False))

    def measured(self, cavity: Cavity) -> Cavity:
        """The cavity with the measured half-bandwidth and coupling in place of the configured."""
        # The field takes the forward wave with the weight 1 / kappa, and kappa stays under 2.
        kappa = min(abs(self.forward_mix[0] / self.field_mix[0]), 2 - 1e-6)
        return dataclasses.replace(
            cavity, half_bandwidth_hz=self.half_bandwidth_hz, coupling_beta=kappa / (2 - kappa)
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON types; a complex number is [real, imaginary]."""
        return dump(self)

    @classmethod
    def from_dict(
        cls, stored: Mapping[str, Any], optional: frozenset[str] = frozenset()
    ) -> "Calibration":
        """The inverse of `to_dict`. Raises ValueError, naming the entry, if it is damaged.

        The `optional` entries, such as "noise.jump", get their defaults if they are absent.
        """
        return parse(cls, stored, optional)
