"""A source cheap enough for a whole linac: an EPICS base IOC that sends stored pulses.

Arguments: cavities, "packed" or "eight", "float64" or "float32", the rate in Hz, and samples.
"""

import itertools
import sys
import time
from dataclasses import replace

import numpy as np
from softioc import asyncio_dispatcher, builder, imports, softioc
from softioc.fields import DBF_DOUBLE, DBF_FLOAT

from benchmarks.live.inputs import cavity_names, input_pvs
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY
from llrfdiag.hwsim.station import Station
from llrfdiag.ioc.channels import pack

PREPARED_PULSES = 64


def main(cavities, form, dtype, rate_hz, samples):
    cavity = replace(PAPER_CAVITY, sample_period_s=1e-3 / int(samples))
    station = Station(cavity=cavity, samples=int(samples), hardware=IMPERFECT, noise=1e-3)
    names = [input_pvs(name, form) for name in cavity_names(int(cavities))]
    packed = [pack(station.next_pulse()[0]) for _ in range(PREPARED_PULSES)]
    bank = np.array(packed, dtype).reshape(PREPARED_PULSES, len(names[0]), -1)
    addresses = [[array.ctypes.data for array in pulse] for pulse in bank]
    kind, element = (DBF_DOUBLE, "DOUBLE") if dtype == "float64" else (DBF_FLOAT, "FLOAT")
    length = bank.shape[2]

    builder.SetDeviceName("SIM")
    builder.records.ai("TRIGGER")
    paused = builder.boolOut("PAUSED", initial_value=False)
    for name in itertools.chain.from_iterable(names):
        suffix = name.removeprefix("SIM:")
        builder.records.waveform(suffix, FTVL=element, NELM=length, TSEL="SIM:TRIGGER.TIME")
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)

    trigger, period_s, due_s = np.zeros(1), 1 / float(rate_hz), time.monotonic()
    for count in itertools.count():
        while paused.get():
            time.sleep(0.01)
        # A pulse that is late is sent late, but the source does not hurry to catch up.
        due_s = max(due_s + period_s, time.monotonic() - period_s / 4)
        time.sleep(max(due_s - time.monotonic(), 0))
        trigger[0] = count
        imports.db_put_field_process("SIM:TRIGGER", DBF_DOUBLE, trigger.ctypes.data, 1, True)
        for offset, pvs in enumerate(names):
            arrays = addresses[(count + offset) % PREPARED_PULSES]
            for name, address in zip(pvs, arrays, strict=True):
                imports.db_put_field_process(name, kind, address, length, True)


if __name__ == "__main__":
    main(*sys.argv[1:])
