"""Reads, once, the PVs that a configuration's timing follows."""

import time
from dataclasses import replace

from llrfdiag.config import CavityConfig, Config
from llrfdiag.errors import UserError
from llrfdiag.ioc.inputs.receiver import InputReceiver

_WAIT_S, _POLL_S = 5.0, 0.02


def with_live_timing(config: Config) -> Config:
    """The configuration with the timing that its PVs give now. Raises UserError without any."""
    names = [name for cavity in config.cavities.values() for name in cavity.timing_pvs]
    if not names:
        return config
    with InputReceiver() as receiver:
        scalars, deadline_s = receiver.add_scalars(names), time.monotonic() + _WAIT_S
        links = scalars.links
        while time.monotonic() < deadline_s and not all(k.latest or k.problem for k in links):
            time.sleep(_POLL_S)
            scalars.poll(time.monotonic())
        # A link notes its update just before it hands it over.
        time.sleep(_POLL_S)
        scalars.poll(time.monotonic())
    cavities: dict[str, CavityConfig] = {}
    problems = []
    for name, cavity in config.cavities.items():
        try:
            cavities[name] = cavity.timed(scalars.readings)
        except ValueError as error:
            problems.append(f"cavity {name}: {error}")
    if problems:
        remedy = "Check each pv and its scale under sample_period_s and timing_s"
        raise UserError("\n".join([*problems, remedy]))
    return replace(config, cavities=cavities)
