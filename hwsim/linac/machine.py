"""A simulated linac, pulse by pulse, with no I/O."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from llrfdiag.estimator.linac.layout import Group, Layout
from llrfdiag.estimator.model import ComplexArray
from llrfdiag.hwsim.beam import BunchTrain
from llrfdiag.hwsim.faults import Ramp, added, complex_gain
from llrfdiag.hwsim.linac.cascade import Cascade, play
from llrfdiag.hwsim.linac.shared import arrivals_deg, response
from llrfdiag.hwsim.processes import HEALTHY
from llrfdiag.hwsim.station import BeamPulse, SimulatedStation, Surroundings
from llrfdiag.hwsim.truth import Truth
from llrfdiag.hwsim.wander import Wander

# The start of 2025, so that a seed gives the same timestamps on any day.
_START_NS = 1_735_689_600 * 10**9
# Of a station's own slow wander, which follows the air in the gallery.
_WANDER_CORRELATION_S = 3600.0
_NO_BEAM = BeamPulse(present=False)


class Clock(NamedTuple):
    """The error of a station's timestamps: a constant, and an rms that is drawn for each pulse."""

    offset_s: float = 0.0
    jitter_s: float = 0.0


TRUE_CLOCK = Clock()


class StationPulse(NamedTuple):
    """One station's pulse, stamped by its own clock."""

    time_ns: int
    pulse: ComplexArray
    truth: Truth


class _Cause(NamedTuple):
    """By station, the faults that a size of 1 gives it; and the size."""

    responses: dict[str, dict[str, float]]
    size: Ramp


class SimulatedLinac:
    """Stations in the beam's order. The same seed and calls give the same pulses.

    Change a station through `stations`. Its faults add to the linac's, and a trip that is given to
    it alone does not reach machine protection. These attributes may be changed between pulses:

    - `clocks`: each station's `Clock`.
    - `beam_share`: the share of pulses with beam, drawn at random for all stations at once. With
      None each station draws its own, as it does alone.
    - `beam_jitter_deg`: the rms change of the beam's phase from pulse to pulse.
    - `phase_advance_deg`: see `arrivals_deg`. At 0, as for electrons, a station's wrong field
      changes no beam phase but its own. Some 20 degrees are usual for protons.
    - `warming_k`, `receiver_deg_per_k`: how much warmer the gallery has become, and by station how
      far that turns its receiver.
    """

    def __init__(
        self,
        stations: Mapping[str, SimulatedStation],
        groups: Iterable[Group] = (),
        *,
        seed: int | Sequence[int] = 0,
        wander: Mapping[str, float] | None = None,
        start_ns: int = _START_NS,
    ) -> None:
        """`wander` is the rms by which fields of `InjectedFaults` wander, at each station apart."""
        periods_s = {station.period_s for station in stations.values()}
        if len(periods_s) != 1:
            raise ValueError("a linac needs one or more stations, all with the same rate of pulses")
        self.stations, self.layout = dict(stations), Layout(tuple(stations), tuple(groups))
        self._require(name for group in self.layout.groups for name in group.cavities)
        self.clocks = dict.fromkeys(stations, TRUE_CLOCK)
        self.beam_share: float | None = 0.5
        self.beam_jitter_deg = self.phase_advance_deg = 0.0
        self.warming_k, self.receiver_deg_per_k = 0.0, dict[str, float]()
        self.pulses, self._start_ns, (self._period_s,) = 0, start_ns, periods_s
        rng = np.random.default_rng(seed)
        self._beam_rng, self._clock_rng, self._spread_rng, wander_rng = rng.spawn(4)
        self._wanders = {
            name: Wander(wander or {}, _WANDER_CORRELATION_S, self._period_s, wander_rng)
            for name in stations
        }
        self._causes: dict[tuple[str, ...], _Cause] = {}
        self._flavours, self._flavour, self._at_random = 1, 0, False
        # The cascade that holds the beam off, and its pulses so far.
        self._cascade: Cascade | None = None
        self._played = 0

    @property
    def time_s(self) -> float:
        """When the next pulse starts, from the first."""
        return self.pulses * self._period_s

    @property
    def time_ns(self) -> int:
        """The next pulse's timestamp by a true clock."""
        return self._start_ns + round(self.time_s * 1e9)

    @property
    def tripped(self) -> bool:
        """Whether machine protection stopped the beam, or held it off, in the latest pulse."""
        return self._played > 0

    def shift(self, group: str, size: float, ramp_s: float = 0.0, spread: float = 0.0) -> None:
        """Move what a group shares to `size`, at once or over a ramp. See `shared.response`.

        A size of 1 is the default minor limit: 1 degree, or for cooling 0.1 half-bandwidths.
        Each station responds by a factor within 1 +- `spread`, drawn at the group's first shift.
        """
        groups = {each.name: each for each in self.layout.groups}
        if group not in groups:
            raise ValueError(f"there is no group {group}; there are: {', '.join(groups) or 'none'}")
        responses = {}
        for name in groups[group].cavities:
            factor = 1 + spread * self._spread_rng.uniform(-1, 1)
            unit = response(groups[group].shares, self.stations[name])
            responses[name] = {key: factor * value for key, value in unit.items()}
        self._move(("group", group), responses, size, ramp_s)

    def turn_beam(self, first: str, size_deg: float, ramp_s: float = 0.0) -> None:
        """Turn the beam against the field by `size_deg`, at `first` and at every station after it.

        The reference line slips before that station's tap, so nothing but the beam shows it. For
        one station's tap or receiver, inject that fault there and set `phase_advance_deg`.
        """
        self._require([first])
        after = self.layout.cavities[self.layout.cavities.index(first) :]
        responses = {name: {"reference_tap_drift_deg": -1.0} for name in after}
        self._move(("beam", first), responses, size_deg, ramp_s)

    def interleave(self, phases_deg: Sequence[float], at_random: bool = False) -> None:
        """Send beams whose phases differ by these from each station's own, in turn or at random.

        Feedforward knows of them. With no phases there is one beam again.
        """
        self._flavours, self._at_random = max(len(phases_deg), 1), at_random
        for station in self.stations.values():
            loading, own_deg = station.operation.beam_loading, station.operation.beam_phase_deg
            flavours = tuple((BunchTrain(loading, own_deg + each),) for each in phases_deg)
            station.operate(flavours=flavours, flavours_at_random=at_random)

    def cascade(self, cascade: Cascade) -> None:
        """Begin a cascade in the next pulse. It resets an earlier one."""
        self._require([cascade.first, *(each.station for each in cascade.followers)])
        self.reset()
        self._cascade = cascade

    def reset(self) -> None:
        """Reset machine protection and every station's interlock, so that RF and beam are back."""
        self._cascade, self._played = None, 0
        for station in self.stations.values():
            station.reset()

    def clear(self) -> None:
        """Reset, and take away every shift and turn. The stations keep their own faults."""
        self._causes.clear()
        self.reset()

    def next_pulse(self) -> dict[str, StationPulse]:
        """The next pulse of every station, in the beam's order."""
        time_ns, pulses = self.time_ns, {}
        for name, around in self.begin_pulse().items():
            clock = self.clocks[name]
            error_s = clock.offset_s + clock.jitter_s * self._clock_rng.standard_normal()
            pulse, truth = self.stations[name].next_pulse(around)
            pulses[name] = StationPulse(time_ns + round(error_s * 1e9), pulse, truth)
        return pulses

    def begin_pulse(self) -> dict[str, Surroundings]:
        """In place of `next_pulse`, for a caller that gives these to each station's own."""
        beam, faults = self._next_beam(), self._next_faults()
        if self._cascade and self._played >= self._cascade.pulses:
            self.reset()
        if self._cascade:
            play(self._cascade, self.stations, self._played)
            self._played += 1
            # The stations that are to lose a beam have one all the same.
            beam = beam._replace(present=False) if beam else _NO_BEAM
        self.pulses += 1
        return {name: Surroundings(beam, faults[name]) for name in self.stations}

    def _require(self, names: Iterable[str]) -> None:
        if unknown := [name for name in names if name not in self.stations]:
            raise ValueError(f"the linac has no station {', '.join(unknown)}")

    def _move(
        self,
        key: tuple[str, ...],
        responses: dict[str, dict[str, float]],
        size: float,
        ramp_s: float,
    ) -> None:
        start = 0.0
        if before := self._causes.get(key):
            responses, start = before.responses, before.size.at(self.time_s)
        self._causes[key] = _Cause(responses, Ramp(self.time_s, ramp_s, start, size))

    def _next_beam(self) -> BeamPulse | None:
        if self.beam_share is None:
            return None
        rng = self._beam_rng
        present, (more, turn) = rng.random() < self.beam_share, rng.standard_normal(2)
        if present:
            self._flavour += int(rng.integers(self._flavours)) if self._at_random else 1
        current = (1 + HEALTHY.beam_jitter * more) * complex_gain(0, self.beam_jitter_deg * turn)
        return BeamPulse(present, self._flavour % self._flavours, current)

    def _next_faults(self) -> dict[str, defaultdict[str, float]]:
        faults = {name: defaultdict(float, it.next_pulse()) for name, it in self._wanders.items()}
        for cause in self._causes.values():
            size = cause.size.at(self.time_s)
            for name, unit in cause.responses.items():
                for key, value in unit.items():
                    faults[name][key] += size * value
        for name, deg_per_k in self.receiver_deg_per_k.items():
            faults[name]["receiver_drift_deg"] += deg_per_k * self.warming_k
        if self.phase_advance_deg:
            whole = [added(it.faults, faults[name]) for name, it in self.stations.items()]
            # Feedback holds the measured pickup, so what turns that turns the field the other way.
            errors_deg = [
                it.receiver_drift_deg + it.oscillator_drift_deg - it.reference_tap_drift_deg
                for it in whole
            ]
            arrivals = arrivals_deg(errors_deg, self.phase_advance_deg)
            for name, arrival_deg in zip(self.stations, arrivals, strict=True):
                faults[name]["beam_arrival_deg"] += arrival_deg
        return faults
