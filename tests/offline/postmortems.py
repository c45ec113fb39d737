"""Post-mortems of a simulated linac. `python -m tests.offline.postmortems` writes the fixture.

Once a version is released, its fixture stands for users' files and must not be written again.
"""

from dataclasses import replace
from pathlib import Path

from benchmarks.linac.cascades import calibrated
from llrfdiag.estimator.linac.evidence import PULSES_AFTER, PULSES_BEFORE, Occasion, Why
from llrfdiag.estimator.linac.story import tell
from llrfdiag.estimator.pulse import Pulse
from llrfdiag.estimator.trips import TripCause
from llrfdiag.formats.postmortems import PostMortem, pack_part, postmortem_image
from llrfdiag.hwsim.interlock import Failure
from llrfdiag.hwsim.linac import Cascade, Follower, random_linac
from llrfdiag.offline.postmortem.analysis import SavedStation, replay

FIXTURE = Path(__file__).parents[1] / "fixtures" / "postmortem-v1.h5"
PART_BYTES = 2**20


def write_postmortem(path, content, parts):
    written, image = postmortem_image(content, parts)
    path.write_bytes(image)
    return written


def save(path, linac, infos, cascade, missing=(), before=PULSES_BEFORE, after=PULSES_AFTER):
    """Play a cascade, or None for the button, and save it as the IOC would."""
    linac.reset()
    pulses = [linac.next_pulse() for _ in range(before)]
    why, source = (Why.TRIP, cascade.first) if cascade else (Why.BUTTON, "console1")
    occasion, evidence, parts = Occasion(why, linac.time_ns, source), {}, {}
    if cascade:
        linac.cascade(cascade)
    pulses += [linac.next_pulse() for _ in range(1 + after)]
    for name in infos.keys() - set(missing):
        info = replace(infos[name], trigger=before)
        own = {it[name].time_ns: Pulse.of(it[name].pulse) for it in pulses}
        delay_s = 0.003 - linac.clocks[name].offset_s
        evidence[name] = replay(SavedStation(info, own), occasion)[0]._replace(delay_s=delay_s)
        parts[name] = pack_part(info, list(own.values()), list(own), PART_BYTES)
    missing = dict.fromkeys(missing, "shard 2 is down")
    text = tell(linac.layout, evidence, occasion, missing).text
    return write_postmortem(
        path, PostMortem(linac.layout, occasion, evidence, missing, text), parts
    )


def main():
    linac = random_linac(4, noise=(2e-4, 2e-4), reference=False)
    linac.beam_share = 1.0
    followers = (Follower("CAV01", delay_s=30e-6), Follower("CAV03", TripCause.COMMAND, 5e-6))
    cascade = Cascade("CAV02", Failure(TripCause.ARC, 612e-6), followers)
    save(FIXTURE, linac, calibrated(linac), cascade, ["CAV04"], before=1, after=1)


if __name__ == "__main__":
    main()
