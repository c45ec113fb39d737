"""Days in the life of a station. Each takes a function that makes its bench."""

import contextlib

import numpy as np

IDENTITY = {"calibration": "identity"}
FILL = {"pv": "FILL", "scale": "1 us", "default": "325 us"}
FOLLOWING = {"timing_s": {"rf_on": 0, "flattop": FILL, "rf_off": 950e-6}}


def dead_pickup(pulse):
    pulse[0] = 0


def drifts(make):
    bench = make()
    bench.play(40)
    for fault in ({"forward_drift_deg": 2}, {"forward_drift_deg": 4}, {"forward_gain_db": 0.3}):
        bench.plant.inject(**fault)
        bench.play(15)
    bench.plant.inject(forward_drift_deg=2, detuning_hz=3500)
    bench.play(15)
    bench.plant.clear()
    bench.play(15)
    bench.put("FAULT:RESET")
    # It hovers at its limit.
    for drift_deg in (2, 0, -2, 0, 2, 0):
        bench.plant.inject(receiver_drift_deg=drift_deg)
        bench.play(10)
    bench.play(110)
    return bench


def arcs_and_a_quench(make):
    bench = make(**IDENTITY)
    bench.play(15)
    for percent, gap in ((-60, 12), (-8, 12), (-15, 2), (-60, 12)):
        bench.plant.arc(percent, 0.2)
        bench.play(gap)
    bench.plant.quench(-40, 0.3)
    bench.play(1)
    bench.plant.inject(loaded_q_change_percent=-40)
    bench.play(20)
    bench.plant.clear()
    bench.play(120)
    return bench


def a_trip_and_a_restart(make):
    bench = make(**IDENTITY)
    bench.play(15)
    bench.plant.arc()
    bench.play(1)
    bench.plant.operate(rf_enabled=False)
    bench.play(30)
    bench.stop()
    bench.start()
    bench.play(30)
    bench.plant.operate(rf_enabled=True)
    bench.play(130)
    return bench


def lost_inputs(make):
    bench = make(**IDENTITY)
    bench.play(15)
    bench.plant.inject(receiver_drift_deg=4)
    bench.play(15)
    bench.wait(3)
    bench.play(15)
    bench.play(30, dead_pickup)
    bench.play(15)
    bench.feed.disconnected = ["SIM:CAV01:PACKED"]
    bench.wait(1)
    bench.feed.disconnected = []
    for _ in range(35):
        bench.play(1)
        bench.play(3, dead_pickup)
    bench.play(140)
    return bench


def an_operator(make):
    bench = make()
    bench.play(40)
    bench.plant.inject(forward_drift_deg=2, detuning_hz=3500)
    bench.play(15)
    bench.put("CAL:START")
    bench.play(40)
    bench.put("CAL:UNDO")
    bench.play(15)
    with contextlib.suppress(ValueError):
        bench.put("FWD_DRIFT.HIGH", 5)
    bench.put("FWD_DRIFT.HIGH", 2.5)
    bench.play(15)
    bench.put("CAPTURE")
    bench.play(15)
    # It is killed, and the detuning stands.
    bench.start()
    bench.wait(1)
    bench.play(130)
    return bench


def a_reference(make):
    bench = make(reference=True)
    bench.play(40)
    bench.plant.inject(oscillator_drift_deg=2)
    bench.play(15)
    bench.play(30, lambda pulse: pulse[4].fill(np.nan))
    bench.plant.clear()
    bench.play(30)
    return bench


def a_timing_pv(make):
    bench = make(**IDENTITY, **FOLLOWING)
    bench.play(20)
    for fill_us, pulses in ((325, 30), (360, 40), ("is INVALID", 30), (325, 30)):
        bench.timing.items.append({"FILL": fill_us})
        bench.play(pulses)
    bench.plant.arc()
    bench.play(40)
    return bench


SCRIPTS = (
    drifts,
    arcs_and_a_quench,
    a_trip_and_a_restart,
    lost_inputs,
    an_operator,
    a_reference,
    a_timing_pv,
)
