"""A real EPICS base IOC that serves simulated pulses as short integer waveforms.

Each record is stamped by the IOC as it processes, and holds fewer samples than NELM.
"""

import time

import numpy as np
from softioc import asyncio_dispatcher, builder, softioc

from tests.hardware.sender import Sender, i_and_q

RATE_HZ = 20

if __name__ == "__main__":
    sender = Sender("CAV01")
    sender.station.inject(detuning_hz=3500, receiver_drift_deg=0.5)
    builder.SetDeviceName("SIM:CAV01")
    records = {
        suffix: builder.WaveformIn(suffix, length=2048, datatype=np.int16)
        for suffix in i_and_q(sender.pulse)
    }
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)
    for _ in range(RATE_HZ * 300):
        for suffix, values in i_and_q(np.round(sender.advance() * 2**13)).items():
            records[suffix].set(values.astype(np.int16))
        time.sleep(1 / RATE_HZ)
