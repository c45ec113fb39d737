"""The gains of the observer that we ship. The study has those of the paper.

The observer lags a changing detuning by the cavity's time constant or a fortieth of the pulse,
whichever is shorter, and the drifts by half of that. Each trace is moved earlier by its lag.
"""

import functools
import math

from llrfdiag.estimator import tuning
from llrfdiag.estimator.observer.equations import Gains


@functools.lru_cache(maxsize=1024)
def exact_hold(bandwidth: float) -> tuple[float, float, float, float]:
    """`Gains.hold` for a drive that is held over each sample. `bandwidth` is w Ts, in radians.

    c[n] = the integral of t^n exp(-bandwidth t) / n! from 0 to 1, by its series.
    """
    a, b, c, d = (
        sum((-bandwidth) ** k / (math.factorial(k) * (k + n + 1)) for k in range(40))
        / math.factorial(n)
        for n in range(4)
    )
    return a, b, c, d


def lags(bandwidth: float, pulse_samples: int) -> tuple[int, int]:
    """By how many samples the shipped detuning, and the two drifts, trail a ramp.

    The detuning trails by one time constant, 1 / `bandwidth` (w Ts, in radians), or by a fortieth
    of the `pulse_samples` from RF on to RF off if that is shorter. The drifts trail half as much.
    """
    detuning = max(1, round(min(1 / bandwidth, pulse_samples / 40)))
    return detuning, max(1, detuning // 2)


def shipped_gains(bandwidth: float, kappa: float, pulse_samples: int, level: float = 1.0) -> Gains:
    """The observer that we ship. Its poles follow from `lags`, so nothing is tuned.

    bandwidth and pulse_samples as there; kappa = 2 beta / (1 + beta); level: the flattop's field,
    in the units of the waves.
    """
    detuning_lag, drift_lag = lags(bandwidth, pulse_samples)
    hold = exact_hold(bandwidth)
    # A double pole, so that the field and the detuning settle together without ringing.
    pole = (detuning_lag - 0.5) / (detuning_lag + 1.5)
    correction = max(0.01, 1 - pole**2 * math.exp(bandwidth))
    # On a slow cavity the detuning is mostly the slope of the phase. The pickup gives that far
    # more cleanly than the difference of two large waves does.
    pickup_share = max(0.1, 1 - bandwidth * detuning_lag)
    integral = (1 - pole) ** 2 / hold[0] / correction
    return Gains(
        bandwidth=bandwidth,
        hold=hold,
        kappa=kappa,
        field=correction * pickup_share,
        disturbance=integral / bandwidth,
        reflected=correction * (1 - pickup_share),
        detuning=integral,
        forward=1 / (1 + drift_lag),
        receiver=1 / (1 + drift_lag),
        alignment=min(1.0, bandwidth / 4),
        floor=(tuning.WEAK_FIELD * level) ** 2,
        drift_error=True,
        propagated=True,
        measured=True,
    )
