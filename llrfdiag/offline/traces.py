"""The file of `analyze --traces`, written without holding the recording in memory."""

import array
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from llrfdiag.errors import writing
from llrfdiag.estimator.result import Diagnosis
from llrfdiag.formats.atomic import replacing
from llrfdiag.offline.result import TRACES, traces_of


class TraceFile:
    """Spools each pulse's traces, since an array's header needs its shape before its rows."""

    def __init__(self, path: Path, sample_period_s: float) -> None:
        self._path = path
        self._sample_period_s = sample_period_s
        self._lengths = array.array("q")
        with writing(path):
            self._spools = {name: tempfile.TemporaryFile() for name in TRACES}  # noqa: SIM115

    def add(self, diagnosis: Diagnosis, samples: int) -> None:
        """Take the next pulse."""
        self._lengths.append(samples)
        with writing(self._path):
            for name, trace in traces_of(diagnosis, samples).items():
                self._spools[name].write(trace.astype("<f8").tobytes())

    def save(self) -> None:
        """Write the file. Pulses shorter than the longest end in NaN."""
        longest = max(self._lengths)
        header = {"descr": "<f8", "fortran_order": False, "shape": (len(self._lengths), longest)}
        with writing(self._path), replacing(self._path) as out, zipfile.ZipFile(out, "w") as npz:
            with npz.open("time_s.npy", "w") as member:
                npy.write_array(member, np.arange(longest) * self._sample_period_s)
            for name, spool in self._spools.items():
                spool.seek(0)
                with npz.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, header)
                    for length in self._lengths:
                        member.write(spool.read(8 * length))
                        member.write(np.full(longest - length, np.nan, "<f8").tobytes())

    def close(self) -> None:
        """Discard the spools."""
        for spool in self._spools.values():
            spool.close()
