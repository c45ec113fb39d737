"""Pulses that are read and decoded several at a time are those that come one by one."""

import io
import zipfile

import numpy as np
import pytest

from llrfdiag.config import Inputs
from llrfdiag.errors import UserError
from llrfdiag.formats.decoding import Decoder
from llrfdiag.formats.pulses import open_pulses

COUNT, SAMPLES = 21, 41
MEASURED = ("pickup", "forward", "reflected")
_RNG = np.random.default_rng(0)
ARRAYS = {
    **{f"z{k}": _RNG.normal(size=(COUNT, 2 * SAMPLES)).view(complex) for k in range(4)},
    **{f"x{k}": _RNG.uniform(0, 3, (COUNT, SAMPLES)).astype("f4") for k in range(4)},
    "longer": _RNG.normal(size=(COUNT, 2 * SAMPLES + 2)).view(complex),
    "both": _RNG.integers(-999, 999, (COUNT, 2 * SAMPLES)).astype(">i2"),
    "all": _RNG.normal(size=(COUNT, 6 * SAMPLES)),
}
COMPLEX = {name: {"complex": f"z{k}"} for k, name in enumerate(MEASURED)}
PACKED = {"packed": "all", "channels": MEASURED[::-1]}
# The inputs, and whether several pulses are decoded at once.
FORMS = [
    (COMPLEX, True),
    (COMPLEX | {"reference": {"complex": "z3"}}, True),
    (COMPLEX | {"pickup": {"i": "x0", "q": "x1", "scale": 0.3, "delay_samples": -1.4}}, True),
    (COMPLEX | {"forward": {"interleaved": "both", "conjugate": True, "delay_samples": 2}}, True),
    (COMPLEX | {"reference": {"amplitude": "x0", "phase_deg": "x1"}}, True),
    (COMPLEX | {"pickup": {"power_dbm": "x2", "phase_rad": "x3"}}, True),
    (PACKED | {"forward": {"scale": 2}, "reference": {"complex": "z3"}}, True),
    (COMPLEX | {"pickup": {"power": "x2", "phase_rad": "x3"}}, False),
    (COMPLEX | {"pickup": {"complex": "longer"}}, False),
    (COMPLEX | {"reference": {"complex": "longer"}}, False),
]


@pytest.mark.parametrize(("keys", "together"), FORMS)
def test_every_form_gives_the_same_samples(keys, together):
    inputs = Inputs.model_validate(keys)
    decode = Decoder(inputs)
    expected = [decode([ARRAYS[name][k] for name in inputs.sources]) for k in range(COUNT)]
    with open_pulses(ARRAYS, inputs) as recording:
        series = list(recording.series())
    assert (len(series) < COUNT) == together
    found = [recorded.pulse for each in series for recorded in each.each()]
    for one, other in zip(found, expected, strict=True):
        assert one.names == other.names
        np.testing.assert_array_equal(one.samples, other.samples)


@pytest.mark.parametrize("whole", [1, 5, 7, 20])
@pytest.mark.parametrize("name", ["pickup", "reflected", "time_ns"])
def test_an_error_comes_after_every_pulse_before_it(tmp_path, name, whole):
    arrays = {it: ARRAYS[keys["complex"]] for it, keys in COMPLEX.items()}
    arrays["time_ns"] = np.arange(COUNT)
    with zipfile.ZipFile(tmp_path / "cut.npz", "w") as archive:
        for key, array in arrays.items():
            np.save(stream := io.BytesIO(), array)
            lost = (array[whole:].nbytes - 3) * (key == name)
            archive.writestr(f"{key}.npy", stream.getvalue()[: stream.tell() - lost])
    times = []
    refused = pytest.raises(UserError, match=f"{name} ends early")
    with open_pulses(tmp_path / "cut.npz") as recording, refused:
        times.extend(recorded.time_ns for recorded in recording)
    assert times == list(range(whole))
