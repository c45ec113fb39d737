"""A real EPICS base IOC that publishes as facilities do: MV, kW and radians, each with its EGU."""

import os
import time

import numpy as np
from softioc import asyncio_dispatcher, builder, softioc

from llrfdiag.hwsim.settings import IMPERFECT
from llrfdiag.hwsim.station import SimulatedStation

RATE_HZ = 20
UNITS = {"CAV:A": "MV", "FWD:A": "kW", "REV:A": "kW", "DAC:A": ""}


def arrays(pulse):
    sizes = np.abs(pulse) ** np.c_[[1, 2, 2, 1]]
    phases = {name[:-1] + "P": np.angle(row) for name, row in zip(UNITS, pulse, strict=True)}
    return dict(zip(UNITS, sizes, strict=True)) | phases


if __name__ == "__main__":
    stations = {
        prefix: SimulatedStation(hardware=IMPERFECT, noise=1e-3, repetition_hz=RATE_HZ, seed=seed)
        for seed, prefix in enumerate(os.environ.get("STATIONS", "").split(","))
    }
    builder.SetDeviceName("RF")
    records = {
        prefix + name: builder.WaveformIn(
            prefix + name, length=1024, datatype=np.float32, EGU=UNITS.get(name, "rad")
        )
        for prefix, station in stations.items()
        for name in arrays(station.next_pulse()[0])
    }
    drift = builder.aOut("DRIFT", initial_value=0)
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)
    started_s = time.monotonic()
    for count in range(RATE_HZ * 300):
        for prefix, station in stations.items():
            station.inject(receiver_drift_deg=drift.get())
            for name, values in arrays(station.next_pulse()[0]).items():
                records[prefix + name].set(values.astype(np.float32))
        time.sleep(max(0.02, started_s + (count + 1) / RATE_HZ - time.monotonic()))
