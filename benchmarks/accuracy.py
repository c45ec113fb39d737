"""The rms error of the flattop means on the simulated plants: `python -m benchmarks.accuracy`.

Each row is 20 seeds of 500 pulses, and each pulse is scored alone. Its detuning is drawn within
5 kHz and both drifts within 5 degrees. Half the pulses carry beam of 0.25 at -30 degrees. The ideal
plant is analysed with `calibration: identity`, and the imperfect one calibrates from 64 pulses.
"""

import numpy as np

from benchmarks.bench import Bench, rms
from llrfdiag.hwsim.settings import IDEAL, IMPERFECT

SEEDS, PULSES = 20, 500
PLANTS = {
    "ideal, noise 1e-4": {"hardware": IDEAL, "noise": 1e-4},
    "ideal, noise 1e-3": {"hardware": IDEAL, "noise": 1e-3},
    "imperfect, self-calibrated, noise 1e-3": {"hardware": IMPERFECT, "noise": 1e-3},
    "the same, with `open_loop_s` for the drive": {
        "hardware": IMPERFECT,
        "noise": 1e-3,
        "channels": 3,
    },
    "the same, calibrated with beam in no pulse": {
        "hardware": IMPERFECT,
        "noise": 1e-3,
        "operation": {"beam_share": 0},
    },
    "the same, calibrated with beam in every pulse": {
        "hardware": IMPERFECT,
        "noise": 1e-3,
        "operation": {"beam_share": 1},
    },
}


def main():
    print("| Plant | Detuning, Hz | Worst seed, Hz | Forward, deg | Receiver, deg |")
    print("|---|---|---|---|---|")
    for name, settings in PLANTS.items():
        by_seed = []
        for seed in range(SEEDS):
            bench = Bench(seed=seed, **settings)
            bench.station.operate(beam_share=0.5)
            by_seed.append(rms(bench.errors(PULSES, seed)[0]))
        detuning, forward, receiver = rms(by_seed)
        worst = np.max(by_seed, axis=0)[0]
        print(f"| {name} | {detuning:.1f} | {worst:.1f} | {forward:.4f} | {receiver:.4f} |")


if __name__ == "__main__":
    main()
