"""Kafka, the Phoebus alarm server and an operator's console, all on loopback."""

import base64
import contextlib
import json
import re
import socket
import subprocess
import uuid
from pathlib import Path

from tests.support import Process, free_port, wait_for

TREE = "llrfdiag"
START_S = 180
# How long it waits for Kafka's first message, before it takes the tree to be empty.
PATIENTLY = ("-connect_secs", 25)
_MAIN = "org.phoebus.applications.alarm.server.AlarmServerMain"
_KAFKA = """\
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:{controller}
listeners=PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}
advertised.listeners=PLAINTEXT://127.0.0.1:{port}
controller.listener.names=CONTROLLER
log.dirs={folder}/kafka
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
group.initial.rebalance.delay.ms=0
log.cleaner.enable=false
"""


def _java(class_path, folder, *arguments, **options):
    properties = {
        "java.net.preferIPv4Stack": "true",
        # Phoebus would keep the settings in the user's home, and JCA would leave a repeater behind.
        "java.util.prefs.userRoot": folder,
        "user.home": folder,
        "CA_DISABLE_REPEATER": "true",
    }
    flags = [f"-D{name}={value}" for name, value in properties.items()]
    flags += ["-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Xmx512m"]
    return Process(["java", *flags, "-cp", class_path, *arguments], cwd=folder, **options)


def _finish(process):
    with process:
        assert process.wait(START_S) == 0
    return process


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def kafka(home, folder):
    """One node. Gives its address."""
    port, jars = free_port(), f"{home}/libs/*"
    settings = folder / "kafka.properties"
    settings.write_text(_KAFKA.format(port=port, controller=free_port(), folder=folder))
    cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
    tool = ("kafka.tools.StorageTool", "format", f"--cluster-id={cluster}", "-c", settings)
    _finish(_java(jars, folder, *tool))
    with _java(jars, folder, "kafka.Kafka", settings):
        wait_for(lambda: _listens(port), START_S, "Kafka")
        yield f"127.0.0.1:{port}"


class AlarmServer:
    """The server's program, with the settings that `llrfdiag export` wrote into `folder`."""

    def __init__(self, home, address, folder):
        self._jars, self._address, self._folder = f"{home}/*:{home}/lib/*", address, folder
        self._settings = folder / "settings.ini"

    def start(self, *more):
        options = ("-server", self._address, "-config", TREE, "-settings", self._settings)
        return _java(self._jars, self._folder, _MAIN, *options, "-noshell", *more)

    def import_tree(self, path, *more):
        # It exits with 0 whatever happens.
        process = _finish(self.start("-import", path, *more))
        assert "Done." in process.stdout, process.stdout + process.stderr
        assert "Ignoring" not in process.stderr, process.stderr

    def export_tree(self, path):
        _finish(self.start("-export", path, *PATIENTLY))

    @contextlib.contextmanager
    def console(self):
        reading = None

        def with_input(argv, stdout, stderr, cwd, env):
            nonlocal reading
            streams = {"stdin": subprocess.PIPE, "stdout": stdout, "stderr": stderr}
            reading = subprocess.Popen(argv, cwd=cwd, env=env, text=True, **streams)
            return reading

        arguments = (Path(__file__).with_name("Console.java"), self._address, TREE)
        with _java(self._jars, self._folder, *arguments, start=with_input) as java, reading.stdin:
            yield Console(java, reading.stdin)


class Console:
    """What an operator sees and hears. An alarm's name is its place, as in "CAV01/Loaded Q"."""

    def __init__(self, process, keyboard):
        self._process, self._keyboard = process, keyboard

    def messages(self, kind):
        """Each message of that kind about a leaf so far, as (name, content)."""
        for line in self._process.stdout.split("\n")[:-1]:
            key, _, content = line.partition("\t")
            if key.startswith(f"{kind}:/{TREE}/") and (content := json.loads(content)):
                *place, leaf = re.split(r"(?<!\\)/", key)[2:]
                # A leaf's state has more than the severity that a component's has.
                if kind == "talk" or "current_severity" in content:
                    yield "/".join(place if leaf.startswith("=") else [*place, leaf]), content

    def states(self):
        """The last state of each leaf."""
        return dict(self.messages("state"))

    def alarms(self):
        """The severity of each line of the alarm table."""
        severities = {name: state["severity"] for name, state in self.states().items()}
        return {name: severity for name, severity in severities.items() if severity != "OK"}

    def wait(self, name, timeout=60, **expected):
        """Until that alarm's state has these fields."""

        def state():
            return self.states().get(name, {})

        wait_for(
            lambda: expected.items() <= state().items(),
            timeout,
            lambda: f"{name} to have {expected}; it has {state()}",
        )

    def acknowledge(self, name):
        print(f"/{TREE}/{name}", file=self._keyboard, flush=True)
