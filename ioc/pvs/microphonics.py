"""The PVs of the spectrum of the detuning from pulse to pulse."""

from llrfdiag.ioc.pvs.kinds import Kind, Pv, text_pv

# As the estimator gives them. Its module is not imported for these, since that takes in SciPy.
_POINTS, _MOST_LINES = 1025, 5
# The prefixes of the strongest lines, and the endings of each one's PVs.
LINES = tuple(f"DETUNING:LINE{number}" for number in range(1, _MOST_LINES + 1))
LINE_ENDINGS = ("FREQ", "FREQ:SIGMA", "RMS", "RMS:SIGMA")


def _line(number: int, head: str) -> list[Pv]:
    words = ("frequency", "frequency, uncertainty", "rms", "rms, uncertainty")
    return [
        Pv(
            f"{head}:{ending}",
            Kind.FLOAT,
            f"Line {number}, {about}",
            "Hz",
            3 if ending.startswith("FREQ") else 2,
            archived=number == 1 and not ending.endswith("SIGMA"),
        )
        for ending, about in zip(LINE_ENDINGS, words, strict=True)
    ]


SPECTRUM_PVS = (
    Pv("DETUNING:SPECTRUM", Kind.ARRAY, "Detuning's spectrum, rms", "Hz", 2, length=_POINTS),
    Pv("DETUNING:SPECTRUM:FREQ", Kind.ARRAY, "Frequency of each point", "Hz", 3, length=_POINTS),
    text_pv("DETUNING:SPECTRUM:TEXT", "The lines and their aliases, or why not"),
    Pv("DETUNING:RMS", Kind.FLOAT, "Detuning from pulse to pulse, rms", "Hz", 2, archived=True),
    Pv("DETUNING:RMS:SIGMA", Kind.FLOAT, "That rms, uncertainty", "Hz", 2),
    *(pv for number, head in enumerate(LINES, 1) for pv in _line(number, head)),
)
