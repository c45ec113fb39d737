"""Every PV as plain data, from which records, screens and the manual's tables are made."""

from llrfdiag.estimator.quantities import ALARMED
from llrfdiag.estimator.supervision.limits import Limits, can_alarm
from llrfdiag.ioc.pvs.history import HISTORY_PVS
from llrfdiag.ioc.pvs.kinds import Pv
from llrfdiag.ioc.pvs.losses import LOSS_PVS
from llrfdiag.ioc.pvs.microphonics import SPECTRUM_PVS
from llrfdiag.ioc.pvs.out_of_service import SERVICE_PVS
from llrfdiag.ioc.pvs.process import PROCESS_PVS
from llrfdiag.ioc.pvs.pulse import PULSE_PVS
from llrfdiag.ioc.pvs.status import STATUS_PVS
from llrfdiag.ioc.pvs.to_linac import TO_LINAC_PVS
from llrfdiag.ioc.pvs.values import COUNTER_PVS, MEASURED_PVS

# By suffix: under <prefix><cavity>: and under the IOC's own prefix.
CAVITY_PVS = {
    pv.suffix: pv
    for pv in (
        *MEASURED_PVS,
        *STATUS_PVS,
        *SERVICE_PVS,
        *COUNTER_PVS,
        *PULSE_PVS,
        *HISTORY_PVS,
        *LOSS_PVS,
        *SPECTRUM_PVS,
        *TO_LINAC_PVS,
    )
}
IOC_PVS = {pv.suffix: pv for pv in PROCESS_PVS}


def display_range(
    pv: Pv, limits: Limits, half_bandwidth_hz: float, loaded_q: float, repetition_hz: float
) -> tuple[float, float]:
    """LOPR and HOPR of a cavity's PV; (0, 0) leaves the scale to the client."""
    name = "detuning_hz" if pv.value == "decay_detuning_hz" else pv.value
    for quantity in ALARMED:
        band = limits[quantity.key]
        if name in quantity.keys and not can_alarm(quantity.key, band):
            return 0.0, 0.0
        if name == quantity.key:
            return 1.5 * band.lolo if quantity.signed else 0.0, 1.5 * band.hihi
        if name in quantity.keys:
            return 0.0, band.high
    if pv.suffix.startswith("LEAD:") and pv.units:
        return -400.0, 400.0
    if pv.suffix.endswith((":DAY", ":WEEK")):
        return 0.0, 0.0
    if pv.units == "deg":
        return -180.0, 180.0
    top = {
        "HALF_BW": 2 * half_bandwidth_hz,
        "QL": 2 * loaded_q,
        "BEAM_LOADING": 1.0,
        "MISFIT": 10.0,
        "RATE": 1.25 * repetition_hz,
        "LATENCY": 20.0,
        "CAL:RESIDUAL": 10.0,
    }
    return 0.0, top.get(pv.suffix, 0.0)
