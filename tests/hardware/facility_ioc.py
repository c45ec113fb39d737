"""A real EPICS base IOC that publishes kW, dBm and radians, and its command as a static table.

The channels differ in length by a sample. The table ends at RF off, and is only posted when a
client writes it.
"""

import time

import numpy as np
from softioc import asyncio_dispatcher, builder, softioc

from tests.hardware.sender import Sender

RATE_HZ, RF_OFF = 20, 950

if __name__ == "__main__":
    sender = Sender("CAV01")
    sender.station.inject(detuning_hz=1500, receiver_drift_deg=0.5)
    pickup, forward, reflected, drive = sender.advance()
    with np.errstate(divide="ignore"):
        waveforms = {
            "CAV:A": abs(pickup),
            "CAV:P": np.angle(pickup, deg=True),
            "FWD:KW": np.r_[400 * abs(forward) ** 2, 0],
            "FWD:P": np.r_[np.angle(forward), np.nan],
            "REFL:DBM": 70 + 20 * np.log10(abs(reflected[:-1])),
            "REFL:P": np.angle(reflected[:-1]),
        }
    builder.SetDeviceName("RF")
    records = {
        name: builder.WaveformIn(name, length=2048, FTVL="FLOAT", TSE=-2) for name in waveforms
    }
    builder.WaveformOut("TABLE:A", initial_value=abs(drive[:RF_OFF]))
    builder.WaveformOut("TABLE:P", initial_value=np.angle(drive[:RF_OFF]))
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)
    for _ in range(RATE_HZ * 300):
        stamp_s = time.time()
        for name, values in waveforms.items():
            records[name].set(values.astype(np.float32), timestamp=stamp_s)
        time.sleep(1 / RATE_HZ)
