"""MATLAB files with objects, and HDF5 that is being written, compressed or spread over files."""

import contextlib
import io
import os
import struct
import subprocess
import sys
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from llrfdiag.commissioning.recorded import read_sample
from llrfdiag.config import Inputs
from llrfdiag.errors import UserError
from tests.formats.test_arrays import ARRAYS, PULSES, ROWS, read, write_hdf5, write_mat73

OBJECTS = {"note": "string", "time": "datetime", "settings": "table", "reference": "string"}
OBJECT_ID = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(flags, *parts):
    return element(14, element(6, struct.pack("<II", flags, 0)) + b"".join(parts))


def unnamed(flags, kind, array):
    shape = element(5, struct.pack("<ii", *array.shape))
    return matrix(flags, shape, element(1, b""), element(kind, array.tobytes()))


def write_objects(path, compressed):
    """The objects come first, and what they hold last, in a variable without a name."""
    stream = io.BytesIO()
    scipy.io.savemat(stream, ARRAYS, do_compression=compressed)
    parts = [
        matrix(17, *(element(1, it.encode()) for it in texts), unnamed(13, 6, OBJECT_ID))
        for texts in ((name, "MCOS", kind) for name, kind in OBJECTS.items())
    ]
    parts.append(unnamed(9, 2, np.zeros((1, 8), np.uint8)))
    if compressed:
        parts = [struct.pack("<II", 15, len(it)) + it for it in map(zlib.compress, parts)]
    content = stream.getvalue()
    path.write_bytes(b"".join([content[:128], *parts[:-1], content[128:], parts[-1]]))


def write_objects73(path, _):
    write_mat73(path, ARRAYS | dict.fromkeys([*OBJECTS, "#refs#.a"], OBJECT_ID))
    with h5py.File(path, "r+") as file:
        for name, kind in OBJECTS.items():
            file[name].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)


@pytest.mark.parametrize(
    ("write", "compressed"), [(write_objects, False), (write_objects, True), (write_objects73, 0)]
)
def test_matlab_objects_beside_the_waveforms(tmp_path, write, compressed):
    write(path := tmp_path / "a.mat", compressed)
    assert_array_equal(read(path), PULSES)
    for name in ("settings", "settings.pickup"):
        with pytest.raises(UserError, match="settings is a MATLAB table object"):
            read(path, Inputs(packed=name, channels=ROWS))
    with pytest.raises(UserError, match=r"It holds [a-z, ]+$"):
        read(path, Inputs(**{name: {"complex": name.replace("pickup", "x")} for name in ROWS}))


WRITER = """
import sys, h5py, numpy as np
path, mode, source = sys.argv[1:]
file = h5py.File(path, "w", libver="latest")
for name, array in np.load(source).items():
    file.create_dataset(name, data=array, maxshape=(None, *array.shape[1:]))
if mode == "swmr":
    file.swmr_mode = True
file.flush()
print(flush=True)
sys.stdin.read()
"""


@contextlib.contextmanager
def being_written(path, mode, arrays):
    np.savez(source := path.with_suffix(".npz"), **arrays)
    command = [sys.executable, "-c", WRITER, path, mode, source]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline()
        yield writer


@pytest.mark.parametrize(("behind", "whole"), [("reflected", 3), ("reflected", 1), ("time_ns", 4)])
def test_a_swmr_file_gives_its_whole_pulses(tmp_path, caplog, behind, whole):
    arrays = ARRAYS | {"time_ns": np.arange(5)}
    arrays[behind] = arrays[behind][:whole]
    with being_written(path := tmp_path / "a.h5", "swmr", arrays) as writer:
        assert_array_equal(read(path), PULSES[:whole])
        assert f"reading the {whole} pulses that it has now" in caplog.text
        assert read_sample(path, {}, None).channels["forward"][0].arrays
        writer.kill()
    assert_array_equal(read(path), PULSES[:whole])


def test_a_file_that_another_writer_holds_or_has_left_open(tmp_path):
    with being_written(path := tmp_path / "a.h5", "latest", ARRAYS) as writer:
        with pytest.raises(UserError, match=r"still writing it\. Close it there"):
            read(path)
        writer.kill()
    with pytest.raises(UserError, match=r"ended without closing it.*h5clear"):
        read(path)


def test_a_finished_file_that_could_be_swmr_is_still_checked_for_its_end(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", libver="latest") as file:
        file.update(ARRAYS)
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(UserError, match="cut short"):
        read(path)


@pytest.mark.slow
def test_compression_filters_are_found_by_a_new_process(tmp_path):
    import hdf5plugin

    filters = hdf5plugin.Blosc(), hdf5plugin.Bitshuffle(), hdf5plugin.Zstd()
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, compression in zip(ROWS, filters, strict=True):
            file.create_dataset(name, data=np.full((5, 400), 2j), compression=compression)
    code = (
        "import sys; from llrfdiag.formats.pulses import open_pulses\n"
        "with open_pulses(sys.argv[1]) as it: print(sum(p.samples.sum() for p, _ in it))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, path], text=True) == "12000j\n"
    without = f"import sys; sys.modules['hdf5plugin'] = None; {code}"
    done = subprocess.run([sys.executable, "-c", without, path], text=True, capture_output=True)
    assert "pip install '.[filters]'" in done.stderr


def test_a_filter_that_nobody_has_is_named(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, array in ARRAYS.items():
            options = {"chunks": array.shape, "compression": 400, "allow_unknown_filter": True}
            file.create_dataset(name, data=array, **options)
    # The writer did not have it either, and left it out.
    assert_array_equal(read(path), PULSES)
    with h5py.File(path, "r+") as file:
        del file["forward"]
        dataset = file.create_dataset("forward", (5, 40), complex, **options)
        dataset.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(UserError, match="forward needs the HDF5 filter 400"):
        read(path)


def virtual(file, other, source, rows=5):
    layout = h5py.VirtualLayout((5, 40), complex)
    layout[:rows] = h5py.VirtualSource(other, source, (5, 40))[:rows]
    file.create_virtual_dataset("pickup", layout)


def growing(file):
    layout = h5py.VirtualLayout((5, 40), complex, maxshape=(None, 40))
    source = h5py.VirtualSource(".", "grows", (5, 40), maxshape=(None, 40))
    layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
    file.create_dataset("grows", data=ARRAYS["pickup"], maxshape=(None, 40))
    file.create_virtual_dataset("pickup", layout)


def stored(folder, add_pickup):
    write_hdf5(folder / "other.h5", ARRAYS)
    with h5py.File(folder / "a.h5", "w") as file:
        file.update(forward=ARRAYS["forward"], reflected=ARRAYS["reflected"])
        file.update({"raw/field": ARRAYS["pickup"], "raw/near": h5py.SoftLink("field")})
        file.update(out=h5py.ExternalLink("other.h5", "/"), short=ARRAYS["pickup"][:2])
        add_pickup(file)
    return folder / "a.h5"


def link(target):
    return lambda file: file.update(pickup=target)


@pytest.mark.parametrize(
    "add", [link(h5py.SoftLink("/raw/near")), lambda file: virtual(file, ".", "raw/field"), growing]
)
def test_links_and_virtual_datasets_within_the_file_are_read(tmp_path, add):
    assert_array_equal(read(stored(tmp_path, add)), PULSES)


@pytest.mark.parametrize(
    ("add", "cause"),
    [
        (link(h5py.ExternalLink("other.h5", "pickup")), "a link to another file, other.h5"),
        (link(h5py.SoftLink("/out/pickup")), "a link to another file, other.h5"),
        (link(h5py.SoftLink("/gone")), "leads to /gone, which the file does not hold"),
        (link(h5py.SoftLink("/pickup")), "in a circle"),
        (lambda file: virtual(file, "other.h5", "pickup"), "dataset of another file, other.h5"),
        (lambda file: virtual(file, "gone.h5", "pickup"), "dataset of another file, gone.h5"),
        (lambda file: virtual(file, ".", "out/pickup"), "a link to another file, other.h5"),
        (lambda file: virtual(file, ".", "gone"), "which the file does not hold"),
        (lambda file: virtual(file, ".", "pickup"), "no plain dataset"),
        (lambda file: virtual(file, ".", "raw/field", 3), "a source for 120 of its 200 values"),
        (lambda file: virtual(file, ".", "short"), "a source for 80 of its 200 values"),
        (
            lambda file: file.create_dataset("pickup", (5, 40), complex, external="raw.bin"),
            "stored in another file, raw.bin",
        ),
    ],
)
def test_data_that_is_not_in_the_file_is_refused(tmp_path, add, cause):
    with pytest.raises(UserError, match=f"a.h5: pickup .*{cause}"):
        read(stored(tmp_path, add))
