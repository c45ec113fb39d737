"""What reloads cost the cavities that they leave alone: `python -m benchmarks.live.reload`.

Each reload adds or removes the last cavity, and changes the one before it. The source is an IOC of
EPICS base that does not wait for ours, and a screen and an archiver watch the untouched cavities.
"""

import argparse
import statistics
import time

import psutil
import yaml

from benchmarks.live.inputs import cavity_names
from benchmarks.live.rig import client_process, configuration, source
from tests.station.rig import running_ioc

_FORM = "packed"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cavities", type=int, default=12)
    parser.add_argument("--rate", type=int, default=10, help="pulses a second")
    parser.add_argument("--reloads", type=int, default=200)
    args = parser.parse_args()
    *untouched, changed, added = names = cavity_names(args.cavities)
    with (
        source(args.cavities, _FORM, rate_hz=args.rate) as feed,
        configuration(args.cavities, _FORM, args.rate) as config,
        running_ioc(config, feed.port) as (process, pvs),
        client_process([process.port], "watcher", len(untouched), "screen"),
        client_process([process.port], "watcher", len(untouched), "archiver"),
    ):
        client, child = pvs.client, psutil.Process(process.pid)
        for name in names:
            client.wait(f"T:{name}:STATE", "Running", timeout=150)

        def sample():
            # With the source at rest for a moment, the counts are exact.
            feed.put("SIM:PAUSED", 1)
            time.sleep(1.5)
            taken = sum(client.get(f"T:{name}:PULSES") for name in untouched)
            sent = feed.get("SIM:TRIGGER") * len(untouched)
            feed.put("SIM:PAUSED", 0)
            return sent, taken

        document, times_s, used = yaml.safe_load(config.read_text()), [], []
        cavities, before = document["cavities"], sample()
        for number in range(args.reloads):
            cavities[changed]["confirm_pulses"] = 5 + number % 2
            now = {name: it for name, it in cavities.items() if number % 2 or name != added}
            config.write_text(yaml.safe_dump(document | {"cavities": now}, sort_keys=False))
            began_s = time.monotonic()
            client.put("T:RELOAD", 1)
            times_s.append(time.monotonic() - began_s)
            client.wait(f"T:{changed}:STATE", "Running")
            used.append((child.memory_info().rss / 1e6, child.num_fds(), child.num_threads()))
        sent, taken = (b - a for a, b in zip(before, sample(), strict=True))
        print(f"The {len(untouched)} untouched cavities took {taken} of {sent:.0f} pulses.")
        print(f"A reload took {statistics.median(times_s):.2f} s, at most {max(times_s):.2f} s.")
        for count in (args.reloads // 10, args.reloads // 2, args.reloads):
            print(
                "After {} reloads: {:.0f} MB, {} files, {} threads".format(count, *used[count - 1])
            )


if __name__ == "__main__":
    main()
