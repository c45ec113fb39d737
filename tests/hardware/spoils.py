"""Every way in which we spoil a pulse, and what the IOC should make of it.

Each takes a `Sender` of eight arrays that has just sent a good pulse, and is followed by others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.model import FORWARD, PICKUP, REFLECTED
from tests.hardware.sender import HOUR_NS, PERIOD_NS, ZERO_NS

ALL_BUT_LAST, LAST = slice(-1), slice(-1, None)


class Spoil(NamedTuple):
    do: Callable
    # Words that MISSED:TEXT or REJECTED:TEXT must then hold.
    words: str
    analysed: int = 0
    missed: int = 0
    rejected: int = 0


def _sent(**how):
    def do(sender):
        sender.advance()
        sender.send(**how)

    return do


def _stamped(stamp, part=slice(None), rest=slice(0)):
    def do(sender):
        sender.advance()
        sender.send(part=rest)
        sender.send(part=part, time_ns=stamp(sender.time_ns))

    return do


def _changed(row, change):
    def do(sender):
        pulse = sender.advance().copy()
        pulse[row] = change(pulse[row], sender)
        sender.send(pulse)

    return do


def _sample(index, value):
    return lambda wave, _: np.where(np.arange(len(wave)) == index, value, wave)


def _clip(share):
    def clip(wave, _):
        rail = share * max(abs(wave.real).max(), abs(wave.imag).max())
        return wave.real.clip(-rail, rail) + 1j * wave.imag.clip(-rail, rail)

    return clip


def _absent(sender):
    for _ in range(3):
        sender.advance()


def _late(sender):
    _sent(part=ALL_BUT_LAST)(sender)
    _sent()(sender)
    sender.send(sender.previous, LAST, sender.time_ns - PERIOD_NS)


def _reordered(sender):
    sender.advance()
    _sent()(sender)
    sender.send(sender.previous, time_ns=sender.time_ns - PERIOD_NS)


def _mixed(rows):
    def do(sender):
        # The two pulses must differ for a mixture to matter: one has beam, the other none.
        share = sender.station.operation.beam_share
        sender.station.operate(beam_share=1)
        other = sender.station.next_pulse()[0]
        sender.station.operate(beam_share=0)
        pulse = sender.advance().copy()
        sender.station.operate(beam_share=share)
        pulse[rows] = other[rows]
        sender.send(pulse)

    return do


def _short(sender):
    sender.advance()
    sender.send(part=ALL_BUT_LAST)
    sender.send(sender.pulse[:, :900], LAST)


SPOILS = {
    "absent": Spoil(_absent, "3 of the pulses due", missed=3),
    "missing": Spoil(_sent(part=ALL_BUT_LAST), "no waveform came from", missed=1),
    "late": Spoil(_late, "DRIVE:Q came too late", analysed=1, missed=1),
    "repeated": Spoil(lambda sender: sender.send(part=LAST), "DRIVE:Q repeated", rejected=1),
    "repeated pulse": Spoil(lambda sender: sender.send(), "PICKUP:I repeated", rejected=1),
    "reordered": Spoil(_reordered, "ran backwards", analysed=1, rejected=1),
    "mixed forward": Spoil(_mixed(FORWARD), "different pulses", rejected=1),
    "mixed reflected": Spoil(_mixed(REFLECTED), "different pulses", rejected=1),
    "mixed drive": Spoil(_mixed(3), "different pulses", rejected=1),
    "NaN": Spoil(_changed(PICKUP, _sample(500, np.nan)), "pickup is NaN", rejected=1),
    "infinity": Spoil(_changed(FORWARD, _sample(9, np.inf)), "forward is infinite", rejected=1),
    "dead": Spoil(_changed(REFLECTED, lambda *_: 0), "reflected is dead", rejected=1),
    "frozen": Spoil(_changed(PICKUP, lambda _, s: s.previous[PICKUP]), "is frozen", rejected=1),
    "stuck": Spoil(_changed(FORWARD, lambda *_: 0.3 + 0.1j), "forward is frozen", rejected=1),
    "clipped": Spoil(_changed(PICKUP, _clip(0.9)), "pickup is clipped", rejected=1),
    "I and Q clipped": Spoil(_changed(PICKUP, _clip(0.7)), "pickup is clipped", rejected=1),
    "short": Spoil(_short, "unequal lengths", rejected=1),
    "INVALID": Spoil(_sent(severity=3), "severity INVALID", rejected=1),
    "zero stamp": Spoil(_stamped(lambda _: ZERO_NS), "timestamp of zero", rejected=1),
    "jump": Spoil(_stamped(lambda now: now + HOUR_NS), "jumped ahead", rejected=1),
    "backwards": Spoil(_stamped(lambda now: now - HOUR_NS), "ran backwards", rejected=1),
    "stuck stamp": Spoil(_stamped(lambda now: now - PERIOD_NS), "its last timestamp", rejected=1),
    "stamped apart": Spoil(
        _stamped(lambda now: now + 4_000_000, LAST, ALL_BUT_LAST), "0.004 s apart", missed=1
    ),
}
