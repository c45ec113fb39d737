"""A source cheap enough for a whole linac: an EPICS base IOC that sends stored pulses.

Arguments: cavities, "packed", "eight" or "all", "float64" or "float32", the rate in Hz, and
samples. "all" is both forms over both protocols, and the eight arrays also as one structure.
"""

import itertools
import sys
import time
from dataclasses import replace

import numpy as np
from softioc import asyncio_dispatcher, builder, imports, softioc
from softioc.fields import DBF_DOUBLE, DBF_FLOAT

from benchmarks.live.inputs import cavity_names, input_pvs
from llrfdiag.config.names import parse_name
from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation

PREPARED_PULSES = 64


def group(records, inputs):
    """Make the records the fields that the inputs name. The last one posts them all."""
    for record, (_, pv, path) in zip(records, map(parse_name, inputs), strict=True):
        field = {"+type": "plain", "+channel": "VAL"}
        members = {".".join(path): field}
        if record is records[-1]:
            field["+trigger"] = "*"
            members[""] = {"+type": "meta", "+channel": "VAL"}
        record.add_info("Q:group", {pv: members})


def main(cavities, form, dtype, rate_hz, samples):
    cavity = replace(PAPER_CAVITY, sample_period_s=1e-3 / int(samples))
    station = SimulatedStation(cavity=cavity, samples=int(samples), hardware=IMPERFECT, noise=1e-3)
    forms = ("packed", "eight") if form == "all" else (form,)
    names = [[pv for f in forms for pv in input_pvs(n, f)] for n in cavity_names(int(cavities))]
    packed = [pack(station.next_pulse()[0]) for _ in range(PREPARED_PULSES)]
    bank = [
        [array for each in forms for array in np.split(pulse, len(input_pvs("", each)))]
        for pulse in np.array(packed, dtype)
    ]
    addresses = [[array.ctypes.data for array in pulse] for pulse in bank]
    kind, element = (DBF_DOUBLE, "DOUBLE") if dtype == "float64" else (DBF_FLOAT, "FLOAT")
    lengths = list(map(len, bank[0]))

    builder.SetDeviceName("SIM")
    builder.records.ai("TRIGGER")
    paused = builder.boolOut("PAUSED", initial_value=False)
    fields = {"FTVL": element, "TSEL": "SIM:TRIGGER.TIME"}
    for cavity, pvs in zip(cavity_names(int(cavities)), names, strict=True):
        records = [
            builder.records.waveform(name.removeprefix("SIM:"), NELM=length, **fields)
            for name, length in zip(pvs, lengths, strict=True)
        ]
        if form == "all":
            group(records[1:], input_pvs(cavity, "pva-structure"))
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=form == "all")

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
            for name, address, length in zip(pvs, arrays, lengths, strict=True):
                imports.db_put_field_process(name, kind, address, length, True)


if __name__ == "__main__":
    main(*sys.argv[1:])
