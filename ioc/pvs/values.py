"""The PVs of the diagnosed values, their statistics, and the counters of pulses."""

from llrfdiag.estimator.quantities import QUANTITIES, Extra, Quantity
from llrfdiag.ioc.pvs.kinds import Kind, Pv, text_pv

HEADLINES = tuple(it.pv for it in QUANTITIES.values() if Extra.HEADLINE in it.extras)
FORECAST = tuple(it.pv for it in QUANTITIES.values() if Extra.FORECAST in it.extras)
HISTORY_PULSES = 1200


def _value(it: Quantity) -> Pv:
    return Pv(it.pv, Kind.FLOAT, it.description, it.unit, it.precision, (), it.key, archived=True)


def _sigma(it: Quantity) -> Pv:
    # A sigma is small beside its value, and needs one more decimal.
    shown = (f"{it.description}, uncertainty", it.unit, it.precision + 1)
    return Pv(f"{it.pv}:SIGMA", Kind.FLOAT, *shown, (), it.sigma_key, archived=True)


def _derived(pv: Pv) -> list[Pv]:
    shared = (pv.units, pv.precision, (), pv.value)
    statistics = [
        Pv(f"{pv.suffix}:{name}", Kind.FLOAT, f"{pv.description}, {word} over 1 s", *shared, True)
        for name, word in (("MEAN", "mean"), ("MIN", "least"), ("MAX", "most"))
    ]
    about = f"{pv.description}, every pulse"
    history = Pv(f"{pv.suffix}:HISTORY", Kind.ARRAY, about, *shared, length=HISTORY_PULSES)
    about = f"{pv.description} before it stopped"
    run_up = Pv(f"{pv.suffix}:RUN_UP", Kind.ARRAY, about, *shared[:2], length=HISTORY_PULSES)
    return [*statistics, history, run_up]


VALUE_PVS = tuple(map(_value, QUANTITIES.values()))
SIGMA_PVS = tuple(_sigma(it) for it in QUANTITIES.values() if it.sigma_key)

MEASURED_PVS = (
    *VALUE_PVS,
    *SIGMA_PVS,
    text_pv("INVALID:TEXT", "Why each INVALID value is so", archived=True),
    text_pv("DETUNING:SWING:TEXT", "Why the swing is INVALID, if it is", length=300),
    *(derived for pv in VALUE_PVS if pv.suffix in HEADLINES for derived in _derived(pv)),
)
COUNTER_PVS = (
    Pv("PULSES", Kind.COUNT, "Pulses analysed"),
    Pv("MISSED", Kind.COUNT, "Pulses never completed, or dropped", archived=True),
    text_pv("MISSED:TEXT", "Why the last pulse was missed", archived=True),
    Pv("REJECTED", Kind.COUNT, "Pulses that could not be used", archived=True),
    text_pv("REJECTED:TEXT", "Why the last pulse was rejected", archived=True),
    Pv("RATE", Kind.FLOAT, "Rate of analysed pulses", "Hz", 1, archived=True),
    Pv("LATENCY", Kind.FLOAT, "Last waveform to result, worst in 1 s", "ms", 2),
)
