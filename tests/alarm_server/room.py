"""A control room: simulated cavities, an IOC in two shards, the alarm server and a console."""

import contextlib
import time

from llrfdiag.cli import main
from tests.alarm_server.servers import START_S, AlarmServer, kafka
from tests.opi.sites import AWKWARD_PREFIX
from tests.station.rig import CHANNELS, Pvs, write_config
from tests.support import Client, forked, free_port

RATE_HZ = 10
# The simulator's name for each. Shard 1 has every other one from the first, and only it is stopped.
CAVITIES = {name: name for name in ("CAV01", "CAV02", "CAV03", "CAV04", "CAV05")}
CAVITIES |= {"L1:C+6": "CAV06", "CAV07": "CAV07"}
FIRST_SHARD = list(CAVITIES)[::2]
# In the tree and not in the IOC. Its alarm takes a minute, which passes beside the other tests.
MISSING = "GONE"
IOC = f"Diagnostics IOC/{AWKWARD_PREFIX}SHARD1:HEARTBEAT"
IOC_IS_DOWN = "UNDEFINED Alarm: RF diagnostics IOC of CAV01 is down"
# Longer than an alarm takes from the IOC to the console, through a formula's throttle of 0.5 s.
SETTLE_S = 3


def _configure(folder, cavities, defaults, **keys):
    folder.mkdir()
    inputs = {
        name: {"inputs": {"packed": f"SIM:{source}:PACKED", "channels": CHANNELS}}
        for name, source in cavities.items()
    }
    return write_config(
        folder, inputs, {"repetition_hz": RATE_HZ} | defaults, prefix=AWKWARD_PREFIX, **keys
    )


class Room(contextlib.ExitStack):
    """Exports the tree at once. What it starts later ends on leaving `with`."""

    def __init__(self, folder, missing=(MISSING,), defaults=None, **keys):
        super().__init__()
        self.config = _configure(folder / "ioc", CAVITIES, defaults or {}, **keys)
        self.exported = folder / "control room & more"
        self._source, *self._ports = (free_port() for _ in range(4))
        self._client = self.enter_context(Client(self._source, *self._ports))
        self._heard = 0
        self.shards = {}
        self._simulator = self.server = self.server_process = self.console = self.linac = None
        in_tree = CAVITIES | {name: name for name in missing}
        config = _configure(folder / "tree", in_tree, defaults or {}, **keys)
        addresses = [f"--address=127.0.0.1:{port}" for port in self._ports]
        assert main(["export", str(config), str(self.exported), "--shards=2", *addresses]) == 0

    def ioc(self, cavity):
        return Pvs(self._client, f"{AWKWARD_PREFIX}{cavity}:")

    def sim(self, cavity):
        return Pvs(self._client, f"SIM:{CAVITIES[cavity]}:")

    def start_simulator(self):
        options = ("--cavities", len(CAVITIES), "--rate", RATE_HZ, "--imperfect", "--noise", 1e-3)
        self._simulator = self.enter_context(forked("sim", "--port", self._source, *options))

    def start_shard(self, number, but=None):
        """Returns when all its cavities are diagnosed, `but` for that one."""
        options = ("--port", self._ports[number - 1], "--shard", f"{number}/2")
        process = forked("run", self.config, *options, sources=[self._source, self._ports[2]])
        self.shards[number] = self.enter_context(process)
        for cavity in list(CAVITIES)[number - 1 :: 2]:
            if cavity != but:
                self.ioc(cavity).running()

    def start_linac(self):
        options = ("--port", self._ports[2], "--linac")
        self.linac = self.enter_context(forked("run", self.config, *options, sources=self._ports))

    def open_console(self, server_home, kafka_home):
        """Start Kafka, import the tree and listen."""
        address = self.enter_context(kafka(kafka_home, self.exported.parent))
        self.server = AlarmServer(server_home, address, self.exported)
        self.server.import_tree(self.exported / "alarms.xml")
        self.console = self.enter_context(self.server.console())

    def start_server(self, *options):
        self.server_process = self.enter_context(self.server.start(*options))

    def restart_ioc(self, but=None):
        """Start shard 1, which is down, and wait until the alarm server has found it."""
        self.start_shard(1, but)
        self.console.wait(IOC, START_S, current_severity="OK")

    def news(self):
        """What has sounded anywhere since the last call, once all on its way has arrived."""
        time.sleep(SETTLE_S)
        said = list(self.console.messages("talk"))
        news, self._heard = said[self._heard :], len(said)
        return [each["talk"] for name, each in news if self._counts(name, each["severity"])]

    def alarms(self, *cavities):
        """The alarm table, or its lines for some cavities."""
        return {
            name: severity
            for name, severity in self.console.alarms().items()
            if self._counts(name, severity) and (not cavities or name.split("/")[0] in cavities)
        }

    def _counts(self, name, severity):
        if name.endswith("/Waveform inputs") and severity == "MINOR":
            # On a busy machine the simulator loses pulses, and that rightly sounds.
            return "skipping pulses" not in self._simulator.stderr
        return name != f"{MISSING}/Connection"

    def acknowledge(self, name, leaving):
        self.console.acknowledge(name)
        self.console.wait(name, severity=leaving)
