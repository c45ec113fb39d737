"""A pulse's CPU time in `llrfdiag.analyze`, beside llrflibs: `python -m benchmarks.analysis_speed`.

Each run is a whole call, with opening the recording and making every result.

The pulses are the imperfect plant's, with beam, as complex arrays unless a case says otherwise.
The two programs take turns, and each figure is the median of the rounds.
"""

import collections
import dataclasses
import logging
import math
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
from llrflibs.rf_sysid import cav_par_pulse_obs

import llrfdiag
from llrfdiag.estimator.channels import CHANNELS
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation

ROUNDS, PULSES, DIFFERENT = 9, 2048, 64


def recording(samples=1000, reference=False, pulses=PULSES):
    """A configuration, pulses with beam at 120 Hz that are sampled this finely, a calibration."""
    cavity = dataclasses.replace(PAPER_CAVITY, sample_period_s=1e-3 / samples)
    station = SimulatedStation(
        cavity, samples=samples, hardware=IMPERFECT, noise=1e-3, reference=reference
    )
    station.operate(beam_share=1)
    taken = np.array([station.next_pulse()[0] for _ in range(DIFFERENT)])
    rows = np.tile(taken.swapaxes(0, 1), (1, pulses // DIFFERENT, 1))
    arrays = dict(zip(CHANNELS, rows, strict=False))
    arrays["time_ns"] = 1_800_000_000 * 10**9 + np.arange(pulses) * 10**9 // 120
    keys = {key: it for key, it in dataclasses.asdict(cavity).items() if it is not None}
    return calibrated({"cavities": {"CAV01": keys}}, arrays)


def calibrated(config, arrays):
    calibration = llrfdiag.calibrate(config, arrays)
    if not all(it.valid for it in llrfdiag.analyze(config, arrays, calibration=calibration)):
        raise SystemExit("a pulse was rejected, which would flatter the time")
    return config, arrays, calibration


def in_parts(config, arrays, dtype, polar=False):
    """As `recording`, with two real arrays for each channel. The field is 8000."""
    parts, inputs = {"time_ns": arrays["time_ns"]}, {}
    for name in arrays.keys() & CHANNELS:
        wave = 8000 * arrays[name]
        form = {"i": wave.real, "q": wave.imag}
        if polar:
            form = {"amplitude": abs(wave), "phase_deg": np.angle(wave, deg=True)}
        parts |= {f"{name}_{key}": part.astype(dtype) for key, part in form.items()}
        inputs[name] = {key: f"{name}_{key}" for key in form}
    config = {"cavities": {"CAV01": config["cavities"]["CAV01"] | {"inputs": inputs}}}
    return calibrated(config, parts)


def ours_us(config, pulses, calibration):
    start = time.process_time()
    (last,) = collections.deque(llrfdiag.analyze(config, pulses, calibration=calibration), 1)
    return (time.process_time() - start) / (last.pulse + 1) * 1e6


def theirs_us(arrays, count=8):
    half_bandwidth, start = 2 * math.pi * PAPER_CAVITY.half_bandwidth_hz, time.process_time()
    for pickup, forward in zip(arrays["pickup"][:count], arrays["forward"], strict=False):
        cav_par_pulse_obs(pickup, forward, half_bandwidth, 1e-6, beta=1.3)
    return (time.process_time() - start) / count * 1e6


def main():
    warnings.filterwarnings("ignore", module="llrflibs")
    logging.disable(logging.WARNING)
    config, arrays, calibration = usual = recording()
    with tempfile.TemporaryDirectory() as folder:
        npz, hdf5 = Path(folder, "pulses.npz"), Path(folder, "pulses.h5")
        np.savez(npz, **arrays)
        with h5py.File(hdf5, "w") as file:
            file.update(arrays)
        cases = {
            "arrays in memory": usual,
            "an HDF5 file": (config, hdf5, calibration),
            "an npz file": (config, npz, calibration),
            "with a reference channel": recording(reference=True),
            "I and Q as 16-bit integers": in_parts(config, arrays, np.int16),
            "amplitude and phase as 32-bit floats": in_parts(
                config, arrays, np.float32, polar=True
            ),
            "10,000 samples": recording(10_000, pulses=PULSES // 8),
        }
        for name, case in cases.items():
            # Taking turns makes a noisy neighbour slow both alike.
            same = case[1] if name == "10,000 samples" else arrays
            rounds = [(ours_us(*case), theirs_us(same)) for _ in range(ROUNDS)]
            ours, theirs = map(statistics.median, zip(*rounds, strict=True))
            ratio = statistics.median(b / a for a, b in rounds)
            print(f"{name}: {ours:.0f} us, llrflibs {theirs:.0f} us, {ratio:.0f} times faster")


if __name__ == "__main__":
    main()
