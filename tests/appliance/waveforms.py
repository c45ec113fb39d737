"""A station's raw waveforms in several forms, for the appliance to archive."""

import time

import numpy as np

from llrfdiag.formats.decoding import pack
from llrfdiag.ioc.records import Analog, Waveform
from tests.appliance.rig import WAVEFORM_PORT
from tests.station.rig import CHANNELS
from tests.support.source import ServerThread

PERIOD_NS = 125_000_000
COUNTS = 8000
# Each form's element, and its NELM. A pulse has 1000 samples.
FORMS = {"DOUBLE": (np.float64, 1000), "FLOAT": (np.float32, 1024), "SHORT": (np.int16, 2048)}


def in_counts(pulses):
    return np.round(COUNTS * pulses)


def in_floats(pulses):
    """As the appliance's JSON spells 32-bit floats: the shortest decimals that stand for them."""
    return pulses.view(float).astype(np.float32).astype(str).astype(float).view(complex)


class Waveforms:
    """The server can be stopped and started again, with the records as they were."""

    def __init__(self, prefix):
        self.prefix, self._server = prefix, None
        records = [
            Waveform(f"{prefix}{form}:{name}:{part}", "Test input", length=length, dtype=dtype)
            for form, (dtype, length) in FORMS.items()
            for name in CHANNELS
            for part in "IQ"
        ]
        records += [Waveform(f"{prefix}TABLE:{part}", "Command", length=1024) for part in "IQ"]
        records.append(Waveform(f"{prefix}PACKED", "The whole pulse", length=8000))
        records.append(Analog(f"{prefix}DT", "Sample period", value=1.0, units="us"))
        self.records = {record.name: record for record in records}

    def start(self, unseen=None):
        """`unseen` is a pulse that came while the server was away."""
        if unseen is not None:
            self._post_pulse(unseen, time.time_ns(), 0)
        self._server = ServerThread(list(self.records.values()), WAVEFORM_PORT).__enter__()

    def stop(self):
        server, self._server = self._server, None
        if server:
            server.__exit__()

    def inputs(self, form):
        names = {name: f"{self.prefix}{form}:{name}" for name in CHANNELS}
        return {name: {"i": f"{pv}:I", "q": f"{pv}:Q"} for name, pv in names.items()}

    def post(self, suffix, value):
        self._server.call(self.records[self.prefix + suffix].post, value)

    def play(self, pulses, invalid=(), period_ns=PERIOD_NS):
        """Return the pulses' stamps. Those at the places `invalid` have that severity."""
        first_ns = time.time_ns() + PERIOD_NS
        stamps = [first_ns + index * period_ns for index in range(len(pulses))]
        for index, (pulse, stamp) in enumerate(zip(pulses, stamps, strict=True)):
            time.sleep(max(stamp - time.time_ns(), 0) / 1e9)
            self._server.call(self._post_pulse, pulse, stamp, 3 * (index in invalid))
        return stamps

    def _post_pulse(self, pulse, time_ns, severity):
        arrays = {"PACKED": pack(pulse)}
        for form, (dtype, _) in FORMS.items():
            rows = in_counts(np.where(np.isfinite(pulse), pulse, 0)) if form == "SHORT" else pulse
            for name, row in zip(CHANNELS, rows, strict=True):
                arrays[f"{form}:{name}:I"] = row.real.astype(dtype)
                arrays[f"{form}:{name}:Q"] = row.imag.astype(dtype)
        for suffix, values in arrays.items():
            self.records[self.prefix + suffix].post_verbatim(values, time_ns, severity)
