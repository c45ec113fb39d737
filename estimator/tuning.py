"""The thresholds and priors that the estimator's stages share, each with its reason.

A number that serves one heuristic alone stands beside it. Anything that differs from station to
station is not here either: calibration learns it, as the `NoiseModel`.
tests/estimator/test_tuning.py takes each number away and shows what then goes wrong.
Compiled functions get these as arguments, since numba would freeze a global into its cache.
"""

import math

# --- Statistics

# How many sigmas an effect needs before it displaces the simpler explanation. Gaussian noise gets
# there once in two million pulses, which is about four hours at 120 Hz.
SIGNIFICANCE = 5.0
# A value is undecided if this many sigmas cannot tell it from its alarm limit.
COVERAGE = 3.0
# A residual of a given rms biases a fitted value by about that rms at worst. This share of the
# worst case is taken as one sigma.
MISFIT_SHARE = 0.5
# The penalty for each parameter of a hypothesis, in chi-square. Noise alone gains that
# much once in a hundred thousand tries.
PENALTY = 20.0
# The least noise that any fit assumes, as a share of the field: about the rounding of a 32-bit
# float. It keeps the weights of noiseless data finite.
LEAST_NOISE = 1e-6

# --- Where the signals are usable

# The fits run on means of blocks of samples, about this many from RF on to RF off. That resolves
# a ripple of tens of cycles in a pulse, and makes the fits' cost independent of the sample rate.
BLOCKS = 120
# Below this share of the flattop a wave has no useful phase, and the observer holds its state.
WEAK_FIELD = 0.15
# RF counts as on while the forward wave is above this share of its rms. An uncalibrated coupler
# leaks up to about a third of that into the decay.
RF_ON_SHARE = 0.4
# The decay is free once the forward wave is below this share of the field, and over once the
# field is below this share of where it started.
FREE_DECAY = 0.05
# The fewest samples of flattop, or of decay for a calibration, that can be fitted.
FEWEST_SAMPLES = 6
# A wave that moves by this share of the flattop in a sample is at an edge. Filters and trigger
# jitter decide its value there, so it says little about the amplifier.
EDGE_SLOPE = 0.002
# How well the time of a step of the forward wave is known against the field, in samples. Filters
# round every step, each in its own way.
EDGE_TIMING = 0.05

# --- What hardware is expected to do before it has been measured

# The rms of a receiver's offset, IQ imbalance or compression, as a share of its largest signal.
RECEIVER_FLAW = 0.01
# The same, where the three receivers are found to differ by no more than this.
GOOD_RECEIVER_FLAW = 0.0015
# The rms share of one wave that a directional coupler lets into the other's channel: 30 dB.
DIRECTIVITY = 0.03
# No coupler's cross-talk is larger than this, or turns a wave by more radians.
MOST_CROSS_TALK = 0.15
# kappa, for a coupling from about 0.5 to that of a superconducting cavity.
KAPPA_RANGE = (0.7, 2.0)
# The highest frequency of the mechanical modes that move a cavity's detuning.
FASTEST_MODE_HZ = 2500.0
# The rms loss of multipacting or field emission, where there is any, as a share of the usual loss.
FIELD_LOSS = 0.1
# The longest delay between two measured channels that calibration looks for, in samples.
LONGEST_DELAY = 12
# The rms change of an amplifier's gain (nepers) or phase (radians) from no drive to the flattop's.
COMPRESSION = 0.2
# Each further term of the amplifier's curve, in powers of the drive power, is about this share of
# the one before. Klystron and solid-state curves fall off at least as fast.
COMPRESSION_FALLOFF = 0.25
# The curve is learned from differences in drive power of at least this share, as an rms.
POWER_STEP = 0.04
# The amplifier's curve is followed up to this multiple of the highest power that was seen. A
# polynomial runs wild beyond that, so only its first term goes on, as a soft saturation.
EXTRAPOLATION = 2.0
# The sigma of the beam's phase against the field before any beam was seen, in radians.
UNKNOWN_BEAM_PHASE = math.radians(45)
# How far the beam's phase may move from one pulse to the next without a jump, in radians.
BEAM_PHASE_WANDER = math.radians(0.02)
# No beam comes while the field is below this share of the flattop, unless its gate says so.
BEAM_FIELD = 0.7
# A beam that puts this many times more across the field than along it is found by its gate.
STEEP_TAN_PHASE = 3.0
# A load below this share of the field is no beam, however clean the signals: the cavity's own
# disturbances reach that size.
SMALLEST_BEAM = 0.003
# The usual wander of a chain and of a monitor, in radians or nepers. Where several sets of faults
# give the same data, the set that is likeliest against these is reported.
CHAIN_WANDER = math.radians(0.4)
MONITOR_WANDER = math.radians(0.15)
# The same for the reference's cable. The oscillator counts as a chain, and so is a little likelier.
REFERENCE_WANDER = math.radians(0.3)
# A phase that has moved this far has drifted, in radians. A chain's wander seldom gets there.
DRIFTED = math.radians(1.0)
# Two monitors that are closer than this agree, however clean the signals, in radians or nepers.
MONITOR_DEAD_ZONE = math.radians(0.1)
# The least sigma of the forward wave's scale, however well it fits. Effects that the model lacks,
# such as the waveguide's round trip, are of this size.
LEAST_SCALE_SIGMA = 0.002

# --- A loss within the pulse

# A loss that is complete within this many seconds came at once, as an arc does. One that takes
# three times as long has grown, as heat spreads in a quench.
SUDDEN_S = 20e-6

# --- Trips

# Pulse lengths that take turns come round within so many pulses. So a short pulse that is followed
# by full ones is known to be a trip only then, while the other stations still hold that pulse.
LENGTH_CYCLE = 8

# --- Corrupt pulses

# Forward and reflected that miss the pickup by this share of the field, beyond what is healthy,
# are not of the same pulse or not of the same shape. No receiver's flaw is so large.
CORRUPT = 0.03
# A forward wave whose shape is off the command's by this share, as an rms, is of another pulse or
# of a changed amplifier. A healthy one repeats its shape several times better.
DISTORTED = 0.01
# A pulse whose decay has lost this share of the loaded Q holds an arc or a quench, and is kept
# whatever its misfit. A waveform of another pulse cannot hasten the pickup's own decay so much.
SEVERE_LOSS = 0.25
# After this many pulses in a row with a like misfit, it is the station's and no mix-up of pulses.
PERSISTENCE = 8
# A channel below this share of its calibrated amplitude carries no signal.
SILENT = 0.02
# A channel that never changes holds a field, and not an offset, above this share of its calibrated
# amplitude; or, before any calibration, above this many times its noise.
STEADY_LEVEL = 0.3
STEADY_SIGNAL_TO_NOISE = 50.0
# A channel is clipped if it rests at its peak for this many samples, though its noise is large
# enough to make that less likely than `CLIPPING_CHANCE`.
RAIL_SAMPLES = 5
CLIPPING_CHANCE = 1e-9

# --- Calibration

# Pulses show the same station while their gains (nepers) and phases (radians) are this close, or
# as close as they scatter. It is a little under the default limit of a drift.
SAME_STATE = 0.015
# The same for the logarithm of the loaded Q, whose default limit is 10 %.
SAME_LOSS = 0.08
# By what share of the pulse RF may end off its configured time. A soft edge takes that long.
TIMING_SLACK = 0.08
# Calibration is refused if forward and reflected miss the pickup by this share of it, and comes
# with a warning from the second share on, or if one channel is that far off by itself.
HOPELESS_RESIDUAL = 0.1
POOR_RESIDUAL = 0.02
# Calibration comes with a warning if the forward wave's scale has this sigma: the detuning is then
# undecided within its default limits.
POOR_SCALE = 0.033
# Another reading of the inputs, such as radians for degrees, is named as the cause if it leaves
# less than this share of the residual.
BETTER_READING = 0.5
# The field has settled within this share of its level. `init` starts the flattop there.
SETTLED = 0.01
# Feedback acts in `open_loop_s` if the forward wave there undoes this share of the detuning.
LOOP_GAIN = 0.1
