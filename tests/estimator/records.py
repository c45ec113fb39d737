"""Made-up records of kinds that are not supported, and the pulses that come nearest to them."""

import numpy as np

PERIOD_S = 2e-4
HALF_BANDWIDTH_HZ = 30.0
_W = 2 * np.pi * HALF_BANDWIDTH_HZ * PERIOD_S
EVENTS = ("none", "trip", "quench", "quench held", "early trip", "surge", "beam trip", "recovery")


def hiss(rng, shape, size):
    return size * (rng.standard_normal((*shape, 2)) @ [1, 1j])


def continuous(event="trip", loop="feedback", seed=0, noise=2e-4, beam=0.0, samples=2000):
    """Pickup, forward and reflected [3, samples] of a superconducting cavity with microphonics.

    `loop` is "feedback", "self-excited" (the phase runs) or "open" (the amplitude wanders).
    The event comes three quarters through the record.
    """
    rng, k = np.random.default_rng(seed), np.arange(-300, samples)
    at = samples // 20 if event == "early trip" else 3 * samples // 4
    shake = 0.3 * np.sin(2 * np.pi * rng.uniform(5, 50) * PERIOD_S * k + rng.uniform(0, 7))
    detuning = shake + (rng.uniform(-4, 4) if loop == "self-excited" else rng.uniform(-0.3, 0.3))
    heat = np.clip((k - at + 40) / 30, 0, 1) * (20 if event.startswith("quench") else 0)
    on = (k < at) | (event in ("none", "quench held", "beam trip"))
    on |= (event == "recovery") & (k > at + samples // 8)
    load = beam * np.exp(0.4j) * (k < (samples // 10 if event == "beam trip" else at - 40))
    goal = 1 + 0.4 * (event == "surge") * np.clip((k - at + 100) / 100, 0, 1)
    x, waves = 1 + 0j, np.zeros((3, k.size), complex)
    for n in range(k.size):
        along = x / abs(x) if loop == "self-excited" else 1
        forward = (goal[n] + load[n]) * along
        if loop == "feedback":
            forward += 10 * (goal[n] - x) - 1j * detuning[n] * x
        forward *= on[n] * min(1, 3 / abs(forward))
        waves[:, n] = x, forward, forward - 2 * x
        pole = _W * (1j * (detuning[n] + 3 * (1 - abs(x) ** 2) * (not on[n])) - 1 - heat[n])
        x = x * np.exp(pole) + np.expm1(pole) / pole * _W * (forward - load[n] * along)
    return waves[:, -samples:] + hiss(rng, (3, samples), noise)


def pulsed(seed=0, samples=2000):
    """The same cavity and record, but filled from sample 0 to 100, with RF off at 1500."""
    rng, k = np.random.default_rng(seed), np.arange(samples)
    forward = np.where(k < 100, -1 / np.expm1(-100 * _W), 1) * (k < 3 * samples // 4) + 0j
    pole = _W * (0.05j * rng.standard_normal() - 1)
    field = np.convolve(forward, np.r_[0, np.expm1(pole) / pole * _W * np.exp(pole * k)])[:samples]
    return np.array([field, forward, forward - 2 * field]) + hiss(rng, (3, samples), 2e-4)


def settings(flattop=100, rf_off=1500, **keys):
    timing = {"rf_on": 0, "flattop": flattop * PERIOD_S, "rf_off": rf_off * PERIOD_S}
    cavity = {"half_bandwidth_hz": HALF_BANDWIDTH_HZ, "sample_period_s": PERIOD_S}
    return {"cavities": {"A": cavity | {"coupling_beta": 1e4, "timing_s": timing} | keys}}


def named(waves):
    """The standard form of one record [channels, samples], or of several."""
    return dict(zip(("pickup", "forward", "reflected"), np.moveaxis(waves, -2, 0), strict=False))


def at_if(waves, samples_a_cycle):
    """The real samples that an ADC takes of these waves on their carrier."""
    carrier = np.exp(2j * np.pi * np.arange(waves.shape[-1]) / samples_a_cycle)
    return np.rint(1e4 * (waves * carrier).real).astype(np.int32)


def copper(seed=0, reflection=0j, kick=0, switched=False):
    """A pulse [4, 600] with RF on from 10 to 400, and a time constant of 20 samples.

    The source returns this `reflection` of what comes back. The command's phase is constant, and
    reversed for the last `kick` samples. If `switched`, it goes on behind an RF switch.
    """
    rng, k = np.random.default_rng(seed), np.arange(600)
    on = (k >= 10) & (k < 400)
    drive = np.where((k >= 400 - kick) & on, -1, 1) * np.where(k < 60, 1.1, 1) * (k >= 10)
    drive = drive * (on | switched) * np.exp(1j * rng.uniform(0, 7))
    # The amplifier is late and slow, and its phase follows its power and its modulator's ripple.
    source = np.convolve(np.roll(drive * on, 5), 0.4 * 0.6 ** np.arange(30))[:600]
    source *= np.exp(0.1j * np.abs(source) ** 2 + 0.004j * np.sin(k / 15 + rng.uniform(0, 7)))
    x, waves = 0j, np.zeros((3, 600), complex)
    for n in k:
        forward = (source[n] - reflection * 1.2 * x) / (1 - reflection)
        waves[:, n] = x, forward, forward - 1.2 * x
        x += 0.05 * (forward - x)
    return np.vstack([waves + hiss(rng, (3, 600), 5e-4), drive])
