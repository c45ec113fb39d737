"""A compose file brought up with the engine that run.sh chose."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.support import wait_for

ROOT = Path(__file__).parents[2]


def run(*argv, check=True, **options):
    done = subprocess.run(argv, capture_output=True, text=True, cwd=ROOT, **options)
    assert not check or done.returncode == 0, f"{argv}:\n{done.stdout}\n{done.stderr}"
    return done


def engine(*arguments, check=True):
    return run(os.environ["COMPOSE_ENGINE"], *arguments, check=check)


def caget(names, ports):
    """Read as caget does: with libca, by a UDP search of the published ports."""
    script = (
        "import epics, json, sys;"
        "print(json.dumps([epics.caget(n, as_string=True, timeout=20) for n in sys.argv[1:]]))"
    )
    addresses = {"EPICS_CA_ADDR_LIST": " ".join(f"127.0.0.1:{port}" for port in ports)}
    done = run(sys.executable, "-c", script, *names, env=os.environ | addresses)
    return json.loads(done.stdout.splitlines()[-1])


class Stack:
    def __init__(self, file, project):
        self.project = project
        self.docker = os.environ["COMPOSE_ENGINE"] == "docker"
        program = ("docker", "compose") if self.docker else ("podman-compose",)
        self._prefix = (*program, "-f", str(ROOT / file), "-p", project)

    def compose(self, *arguments):
        return run(*self._prefix, *arguments)

    def up(self, count):
        started = self.compose("up", "-d")
        # podman-compose exits 0 whether or not the containers started.
        assert len(self.containers()) == count, started.stdout + started.stderr

    def container(self, service):
        return ("-" if self.docker else "_").join((self.project, service, "1"))

    def inspect(self, service):
        return json.loads(engine("inspect", self.container(service)).stdout)[0]

    def containers(self):
        return engine("ps", "--all", "--quiet", "--filter", f"name={self.project}").stdout.split()

    def shell(self, service, command):
        return engine("exec", self.container(service), "sh", "-ec", command).stdout.strip()

    def wait_health(self, service, expected):
        def reached():
            if not self.docker:
                # Without systemd, podman runs a health check only when it is told to.
                engine("healthcheck", "run", self.container(service), check=False)
            state = self.inspect(service)["State"]
            return (state.get("Health") or state["Healthcheck"])["Status"] == expected

        wait_for(reached, 120, f"{service} to be {expected}")

    def remove(self, services):
        for service in services:
            logs = engine("logs", self.container(service), check=False)
            print(f"--- {service}\n{logs.stdout}{logs.stderr}")
        self.compose("down", "--volumes")
