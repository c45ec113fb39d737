"""Pulses from HDF5, npz and MATLAB files."""

import os
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from llrfdiag.config import Inputs
from llrfdiag.errors import UserError
from llrfdiag.formats.pulses import open_pulses

ROWS = ("pickup", "forward", "reflected")
PULSES = np.random.default_rng(0).normal(size=(5, 3, 40, 2)) @ [1, 1j]
ARRAYS = {name: PULSES[:, row] for row, name in enumerate(ROWS)}


def read(source, inputs=None):
    with open_pulses(source, inputs) as recording:
        return np.array([each.pulse.samples for each in recording])


def write_npz(path, arrays):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def write_fortran_npz(path, arrays):
    write_npz(path, {name: np.asfortranarray(array) for name, array in arrays.items()})


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_mat(path, arrays):
    scipy.io.savemat(path, arrays, appendmat=False, oned_as="column", do_compression=True)


def write_mat73(path, arrays):
    """As MATLAB lays it out: a text header, two dimensions reversed, and real and imag fields."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.ascontiguousarray(np.atleast_2d(array).T)
            if stored.dtype.kind == "c":
                stored = stored.view([("real", "f8"), ("imag", "f8")])
            file[name.replace(".", "/")] = stored
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[write_npz, write_fortran_npz, write_hdf5, write_mat, write_mat73])
def saved(request, tmp_path):
    def save(arrays):
        request.param(tmp_path / "pulses", arrays)
        return tmp_path / "pulses"

    return save


def test_the_standard_form_with_its_times(saved):
    times = 1_700_000_000_123_456_789 + np.arange(5)
    with open_pulses(saved(ARRAYS | {"time_ns": times})) as recording:
        assert [each.time_ns for each in recording] == times.tolist()
        assert_array_equal([each.pulse.samples for each in recording], PULSES)


def test_one_pulse_in_other_letter_case_with_a_real_drive(saved):
    arrays = {name.title(): array[0] for name, array in ARRAYS.items()} | {"drive": np.ones(40)}
    assert_array_equal(read(saved(arrays)), [[*PULSES[0], np.ones(40)]])


@pytest.mark.parametrize("saved", [write_npz, write_hdf5], indirect=True)
def test_adjustments_go_with_the_names_under_inputs(saved):
    inputs = Inputs(
        pickup={"complex": "probe", "conjugate": True},
        forward={"i": "fi", "q": "fq", "scale": 2},
        reflected={"complex": "refl"},
    )
    pickup, forward, reflected = ARRAYS.values()
    raw = {"probe": pickup.conj(), "fi": forward.real / 2, "fq": forward.imag / 2}
    assert_array_equal(read(saved(raw | {"refl": reflected}), inputs), PULSES)
    assert_array_equal(read(saved(ARRAYS), inputs), PULSES)
    with pytest.raises(UserError, match=r"has no 'refl' \(did you mean 'refl1'\?\)"):
        read(saved(ARRAYS | raw | {"refl1": reflected}), inputs)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"forward": PULSES[:4, 1]}, "unequal numbers of pulses: pickup 5, forward 4"),
        ({"forward": PULSES[:, 1, :30]}, "unequal lengths"),
        ({"forward": PULSES}, r"shape \[5, 3, 40\]"),
        ({"forward": np.abs(PULSES[:, 1])}, "forward is not complex"),
        ({"forward": np.zeros((0, 40))}, "forward is empty"),
        ({"time_ns": np.arange(3)}, "time_ns has fewer values"),
    ],
)
@pytest.mark.parametrize("saved", [write_npz, write_mat73], indirect=True)
def test_arrays_that_do_not_fit(saved, change, cause):
    with pytest.raises(UserError, match=cause):
        read(saved(ARRAYS | change))


def test_a_file_that_is_cut_short(saved):
    path = saved(ARRAYS)
    os.truncate(path, path.stat().st_size * 3 // 4)
    with pytest.raises(UserError, match="pulses: "):
        read(path)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_npz_with_one_wrong_bit_is_refused(tmp_path, save):
    path, rng = tmp_path / "a.npz", np.random.default_rng(0)
    save(path, **{name: rng.normal(size=(200, 1000)).view(complex) for name in ROWS})
    content = bytearray(path.read_bytes())
    assert len(read(path)) == 200
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(UserError, match="damaged"):
        read(path)


def test_an_npz_whose_headers_have_lost_pulses_is_refused(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, **{name: np.ones((9, 1000), complex) for name in ROWS})
    path.write_bytes(path.read_bytes().replace(b"(9, 1000)", b"(8, 1000)"))
    with pytest.raises(UserError, match="damaged"):
        read(path)


def test_a_matlab_file_that_would_crash_scipy(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, ARRAYS)
    content = path.read_bytes()
    # The tag of the first variable's numbers, given a type that does not exist.
    path.write_bytes(content.replace(b"pickup\0\0\x09", b"pickup\0\0\x08", 1))
    with pytest.raises(UserError, match="damaged"):
        read(path)


def test_groups_and_structs(tmp_path):
    write_hdf5(tmp_path / "a.h5", {f"run/1/{name}": array for name, array in ARRAYS.items()})
    write_mat(tmp_path / "a.mat", {"data": ARRAYS})
    write_mat73(tmp_path / "b.mat", {f"data.{name}": array for name, array in ARRAYS.items()})
    for file, start in (("a.h5", "/run/1/"), ("a.mat", "data."), ("b.mat", "data.")):
        inputs = Inputs(**{name: {"complex": start + name} for name in ROWS})
        assert_array_equal(read(tmp_path / file, inputs), PULSES)
    with pytest.raises(UserError, match="did you mean 'run/1/pickup'"):
        read(tmp_path / "a.h5")
    with pytest.raises(UserError, match="limit of 16 levels"):
        read(tmp_path / "a.h5", Inputs(packed="a/" * 17, channels=ROWS))


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = MakesFolder(tmp_path / "made")
    write_npz(tmp_path / "a.npz", ARRAYS | {"pickup": np.array([trap], object)})
    (tmp_path / "b.npz").write_bytes(pickle.dumps(trap))
    for name in ("a.npz", "b.npz"):
        with pytest.raises(UserError, match="never loaded"):
            read(tmp_path / name)
    assert not (tmp_path / "made").exists()


def test_a_huge_pulse_is_refused_before_it_is_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in ROWS:
            file.create_dataset(name, (10**12,), complex, chunks=(1000,))
    with pytest.raises(UserError, match="limit is 1000000 samples"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize("write", [write_npz, write_hdf5, write_mat73])
def test_a_long_recording_is_streamed(tmp_path, write):
    channel = np.zeros((100, 15_000), complex)
    write(tmp_path / "long", dict.fromkeys(ROWS, channel))
    tracemalloc.start()
    try:
        with open_pulses(tmp_path / "long") as recording:
            assert sum(1 for _ in recording) == 100
        assert tracemalloc.get_traced_memory()[1] < 0.5 * len(ROWS) * channel.nbytes
    finally:
        tracemalloc.stop()


def test_what_is_not_a_pulse_file(tmp_path):
    np.save(tmp_path / "one.npy", PULSES)
    (tmp_path / "empty").touch()
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    causes = {
        "one.npy": "numpy.savez",
        "empty": "is empty",
        "binary": "not HDF5, npz",
        ".": "a folder",
        "absent": "No such file",
    }
    for name, cause in causes.items():
        with pytest.raises(UserError, match=cause):
            read(tmp_path / name)
