"""The two observers that the paper compares, as gains for the estimator's equations."""

from llrfdiag.estimator.observer.equations import Gains

_EULER = (1.0, 0.0, 0.0, 0.0)


def paper_gains(
    bandwidth: float,
    sample_period_s: float,
    *,
    kappa: float = 200.0,
    drift_error: bool = True,
    descend: bool = True,
    detuning_gain: float = 1.0,
) -> Gains:
    """The paper's table. With `drift_error` and `descend` off, it is the observer as printed."""
    return Gains(
        bandwidth=bandwidth,
        hold=_EULER,
        kappa=kappa,
        field=0.1,
        disturbance=1e-4 / bandwidth,
        reflected=0.0,
        detuning=(1 if descend else -1) * detuning_gain * kappa * sample_period_s,
        forward=0.9754,
        receiver=0.7316,
        alignment=1.0,
        floor=0.0,
        drift_error=drift_error,
        propagated=False,
        measured=False,
    )


def standard_gains(bandwidth: float) -> Gains:
    """The standard ESO: field and lumped disturbance only."""
    return paper_gains(bandwidth, 0.0)._replace(
        disturbance=0.3 / bandwidth, detuning=0.0, forward=0.0, receiver=0.0
    )
