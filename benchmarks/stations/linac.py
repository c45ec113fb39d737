"""The flaws of a proton linac's stations, which `--linac-flaws` adds to the random ones."""

import cmath
from dataclasses import replace

from benchmarks.stations.dice import Dice
from llrfdiag.estimator.model import Cavity
from llrfdiag.hwsim.electrons import FieldEmission, Multipacting
from llrfdiag.hwsim.settings import Hardware, MonitorWander, Operation, RfSwitch, with_fill
from llrfdiag.hwsim.source import MATCHED, RfSource

__all__ = ["draw_fill", "draw_linac_hardware"]


def draw_fill(dice: Dice, cavity: Cavity, operation: Operation) -> tuple[Cavity, Operation]:
    """The same pulse, or one with a short fill. Only a copper cavity can be filled so fast."""
    ramped = dice.between(0, 1) < 0.5
    if not dice.has("short-ramp" if ramped else "short-step"):
        return cavity, operation
    cavity = with_fill(cavity, dice.between(0.03, 0.07))
    return cavity, replace(operation, fill="ramp" if ramped else "step")


def draw_linac_hardware(dice: Dice, hardware: Hardware, sample_period_s: float) -> Hardware:
    """The same hardware, with each of the other flaws by chance."""
    windup, low = dice.between(0, 1) < 0.5, dice.between(0.05, 0.5)
    return replace(
        hardware,
        rf_switch=RfSwitch(windup) if dice.has("windup" if windup else "rf-switch") else None,
        source=_source(dice, sample_period_s),
        multipacting=Multipacting(
            dice.has("multipacting") * dice.size(0.5),
            (low, low + dice.between(0.1, 0.3)),
            dice.size(1.0),
        ),
        field_emission=FieldEmission(
            dice.has("field-emission") * dice.size(0.2), dice.between(5, 15)
        ),
        monitor_wander=_monitor_wander(dice),
    )


def _source(dice: Dice, sample_period_s: float) -> RfSource:
    if not dice.has("reflecting-source"):
        return MATCHED
    running, cut_off = dice.phasor(0.3), None
    if dice.has("cut-off"):
        size = dice.between(abs(running), 0.7)
        cut_off = cmath.rect(size, cmath.phase(running) + dice.signed(0.5))
    # From 15 to 150 m of waveguide.
    return RfSource(running, cut_off, dice.between(0.1e-6, 1e-6) / sample_period_s)


def _monitor_wander(dice: Dice) -> MonitorWander:
    if not dice.has("monitor-wander"):
        return MonitorWander()
    # A trial lasts from 2 to 24 s, and the monitors should move within it.
    return MonitorWander(dice.size(0.05), dice.size(0.008), dice.between(1, 10))
