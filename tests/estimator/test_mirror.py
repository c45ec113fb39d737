"""What a stage remembers comes back from compiled code's memory as it went in."""

from llrfdiag.estimator.mirror import _value, _words


def test_every_kind_of_number_comes_back():
    hint = tuple[complex, float, tuple[int, bool]]
    value = (0.25 - 3j, -1e-9, (-7, True))
    assert _value(_words(value, hint), hint) == value
