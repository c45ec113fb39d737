"""What one cavity's trouble costs the others, and how late alarms come when all trip together.

As a program, it is the source: an EPICS base IOC that plays the scene whose number is put into
SIM:SCENE, and otherwise healthy pulses. Its arguments are the cavities, the pulses of a scene, and
the samples of the first cavity.
"""

import contextlib
import itertools
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.live import rig
from benchmarks.live.inputs import cavity_names
from llrfdiag.formats.decoding import pack
from llrfdiag.hwsim.settings import IMPERFECT, PAPER_CAVITY
from llrfdiag.hwsim.station import SimulatedStation
from tests.station.rig import write_config
from tests.support import Client, Process, free_port
from tests.support.processes import ROOT

PREPARED_PULSES = 16
LONG_SAMPLES = 30_000
NEIGHBOUR_ARCS = 20
# The kinds of pulse that the first cavity sends in turn, while the second has `NEIGHBOUR_ARCS`.
BESIDE = {
    "is healthy": ("healthy",),
    "arcs in every pulse": ("arc",),
    "arcs in every second pulse": ("arc", "healthy"),
    "has a lasting loss of Q": ("lossy",),
    "has no RF": ("off",),
    "sends NaN": ("nan",),
    "sends raw IF": ("raw",),
    "sends CW": ("cw",),
}
# The kind of every cavity's first pulse, and of its others.
TOGETHER = {
    "arc": ("arc", "healthy"),
    "quench and trip": ("quench", "off"),
    "have no RF": ("off", "off"),
}
SCENES = ("", *BESIDE, *TOGETHER)


def prepared(samples):
    """Packed pulses of each kind."""
    cavity = replace(PAPER_CAVITY, sample_period_s=1e-3 / samples)
    station = SimulatedStation(cavity=cavity, samples=samples, hardware=IMPERFECT, noise=1e-3)

    def some(before=lambda _: None):
        shares = np.linspace(0.1, 0.7, PREPARED_PULSES)
        return np.array([(before(share), station.next_pulse()[0])[1] for share in shares])

    kinds = {"healthy": (healthy := some())}
    if samples == 1000:
        kinds["arc"] = some(lambda share: station.arc(-30, share))
        kinds["quench"] = some(lambda share: station.quench(-30, share))
        kinds["lossy"] = some(lambda _: station.inject(loaded_q_change_percent=-30))
        kinds["off"] = some(lambda _: station.operate(rf_enabled=False))
        kinds["nan"] = np.where(np.arange(samples) == 500, np.nan, healthy)
        kinds["raw"] = (healthy * np.exp(0.46j * np.pi * np.arange(samples))).real + 0j
        kinds["cw"] = healthy[..., 600:900].mean(axis=-1, keepdims=True) + kinds["off"]
    return {kind: [pack(pulse) for pulse in pulses] for kind, pulses in kinds.items()}


def kind_in(scene, cavity, pulse, pulses):
    if scene in TOGETHER:
        return TOGETHER[scene][pulse > 0]
    if scene and cavity == 0:
        return BESIDE[scene][pulse % len(BESIDE[scene])]
    spacing = pulses // NEIGHBOUR_ARCS
    arcs = scene and cavity == 1 and pulse % spacing == 1 and pulse < spacing * NEIGHBOUR_ARCS
    return "arc" if arcs else "healthy"


def serve(cavities, pulses, first_samples):
    from softioc import asyncio_dispatcher, builder, imports, softioc
    from softioc.fields import DBF_DOUBLE

    banks = {samples: prepared(samples) for samples in {first_samples, 1000}}
    lengths = [first_samples] + [1000] * (cavities - 1)
    builder.SetDeviceName("SIM")
    builder.records.ai("TRIGGER")
    paused, asked = builder.boolOut("PAUSED", initial_value=0), builder.longOut("SCENE")
    for name, samples in zip(cavity_names(cavities), lengths, strict=True):
        fields = {"FTVL": "DOUBLE", "TSEL": "SIM:TRIGGER.TIME"}
        builder.records.waveform(f"{name}:PACKED", NELM=8 * samples, **fields)
    builder.LoadDatabase()
    softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(), enable_pva=False)

    def send(name, array):
        imports.db_put_field_process(f"SIM:{name}", DBF_DOUBLE, array.ctypes.data, array.size, True)

    played, due_s, names = 0, time.monotonic(), cavity_names(cavities)
    for count in itertools.count():
        while paused.get():
            time.sleep(0.01)
        due_s = max(due_s + 1 / rig.RATE_HZ, time.monotonic() - 0.25 / rig.RATE_HZ)
        time.sleep(max(due_s - time.monotonic(), 0))
        send("TRIGGER", np.array([float(count)]))
        scene = SCENES[asked.get() or 0]
        for cavity, (name, samples) in enumerate(zip(names, lengths, strict=True)):
            bank = banks[samples][kind_in(scene, cavity, played, pulses)]
            send(f"{name}:PACKED", bank[(count + cavity) % PREPARED_PULSES])
        played = (played + bool(scene)) % pulses
        if scene and not played:
            asked.set(0)


class Linac:
    """The source and the IOC, with a client of both."""

    def __init__(self, client, process, cavities, pulses):
        self.client, self.process, self.pulses = client, process, pulses
        self.names = cavity_names(cavities)

    def counts(self):
        """With the source at rest for a moment, they are exact."""
        self.client.put("SIM:PAUSED", 1)
        time.sleep(1)
        counts = {
            suffix: np.array([self.client.get(f"T:{name}:{suffix}") for name in self.names], int)
            for suffix in ("PULSES", "REJECTED", "ARCS", "QUENCHES")
        }
        counts["sent"] = int(self.client.get("SIM:TRIGGER"))
        self.client.put("SIM:PAUSED", 0)
        return counts

    def play(self, scene):
        """By how much the counts grow, with each cavity's lost pulses and the share of a core."""
        before = self.counts()
        time.sleep(0.5)
        started_s, cpu_s = time.monotonic(), rig.cpu_time_s(self.process)
        self.client.put("SIM:SCENE", SCENES.index(scene))
        time.sleep(self.pulses / rig.RATE_HZ)
        self.client.wait("SIM:SCENE", 0, timeout=60)
        cores = (rig.cpu_time_s(self.process) - cpu_s) / (time.monotonic() - started_s)
        time.sleep(1)
        grown = {key: count - before[key] for key, count in self.counts().items()}
        return grown | {"lost": grown["sent"] - grown["PULSES"] - grown["REJECTED"], "cores": cores}


@contextlib.contextmanager
def linac(cavities, args, first_samples=1000):
    """An IOC on one core, with an archiver, and a screen that shows all of the first cavity."""
    names, checkout = cavity_names(cavities), (args.against or ROOT).resolve()
    source_port, port, pulses = free_port(), free_port(), round(args.seconds * rig.RATE_HZ)
    each = {name: {} for name in names} | {names[0]: {"sample_period_s": 1e-3 / first_samples}}
    source = [sys.executable, "-m", "benchmarks.live.storm", cavities, pulses, first_samples]
    options = {"cwd": checkout, "env": {"PYTHONPATH": str(checkout)}}
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        config = write_config(folder, each, {"repetition_hz": rig.RATE_HZ})
        stack.enter_context(Process(source, env={"EPICS_CA_SERVER_PORT": str(source_port)}))
        command = [sys.executable, "-m", "llrfdiag", "run", config, "--port", port]
        process = stack.enter_context(Process(command, sources=[source_port], **options))
        client = stack.enter_context(Client(source_port, port))
        for name in names:
            client.wait(f"T:{name}:STATE", "Running", timeout=900)
        for role in ("screen", "archiver"):
            # Each checkout's watcher knows its own PVs.
            watcher = [sys.executable, "-m", "benchmarks.live.clients", "watcher", cavities, role]
            rig.reporter(stack.enter_context(Process(watcher, sources=[port], **options)))
        rig.confine(process)
        process.port = port
        yield Linac(client, process, cavities, pulses)


def beside(machine, scene, words):
    it = machine.play(scene)
    kinds = BESIDE[scene]
    # Losses in adjacent pulses count as one.
    arcs = kinds.count("arc") * (machine.pulses // len(kinds) if len(kinds) > 1 else 1)
    print(
        f"One {words}: {it['cores']:.2f} cores. It lost {it['lost'][0]} pulses and counted "
        f"{it['ARCS'][0]} of {arcs} arcs. The others lost {it['lost'][1:].sum()}, and one counted "
        f"{it['ARCS'][1]} of {NEIGHBOUR_ARCS} arcs",
        flush=True,
    )


def together(machine, scene):
    watched = [f"T:{name}:{it}" for it in ("ALARM:QL", "LOSS_ONSET") for name in machine.names]
    with rig.client_process([machine.process.port], "stopwatch", *watched) as stopwatch:
        time.sleep(0.5)
        started_ns = time.time_ns()
        it = machine.play(scene)
        arrivals = stopwatch.report()
    text = f"All {scene}: {it['cores']:.2f} cores"
    if TOGETHER[scene][0] != "off":
        firsts = [next((p for p in arrivals[n] if p[0] > started_ns), (0, np.nan)) for n in watched]
        alarms, onsets = np.reshape([(arrived - stamp) / 1e6 for stamp, arrived in firsts], (2, -1))
        text += (
            f", lost {it['lost'].sum()} pulses, counted {it['ARCS'].sum()} arcs and "
            f"{it['QUENCHES'].sum()} quenches. The last alarm came {alarms.max():.0f} ms after the "
            f"pulse, and the last onset {onsets.max():.0f} ms"
        )
    print(text, flush=True)


def storm(args):
    """lost pulses and counted arcs beside a cavity in trouble, and delays when all trip together"""
    (cavities,) = args.cavities or (48,)
    with linac(cavities, args) as machine:
        for scene in BESIDE:
            beside(machine, scene, scene)
        for scene in TOGETHER:
            together(machine, scene)
    with linac(cavities, args, LONG_SAMPLES) as machine:
        beside(machine, "is healthy", f"has {LONG_SAMPLES} samples")


if __name__ == "__main__":
    serve(*map(int, sys.argv[1:]))
