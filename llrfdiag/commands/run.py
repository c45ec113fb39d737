"""`llrfdiag run`: the diagnostics IOC."""

import argparse
import gc
import os
import signal
import sys
import threading
from pathlib import Path

from llrfdiag.config import load_config
from llrfdiag.ioc import sharding
from llrfdiag.ioc.names import served_pvs, warn_of_long_names
from llrfdiag.ioc.pvs.history import EVENT_TABLE
from llrfdiag.ioc.transports.ca.signals import run_until_signal

# A pulse's objects are freed without a collection. This is more than come and go in a second.
# Those of the start all last, and collecting after every 700 would be a fifth of its time.
_GC_OBJECTS = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the YAML configuration")
    parser.add_argument(
        "--port",
        type=int,
        metavar="N",
        help="a port of its own; default: share the site's, usually 5064, with other IOCs",
    )
    split = parser.add_mutually_exclusive_group()
    split.add_argument(
        "--only", nargs="+", action="extend", metavar="NAME", help="serve only these cavities"
    )
    split.add_argument("--shard", metavar="K/N", help="serve every Nth cavity, from the Kth")
    split.add_argument(
        "--linac", action="store_true", help="serve only the linac's PVs, beside the shards"
    )
    parser.add_argument("--list-pvs", action="store_true", help="print one name a line and exit")


def main(args: argparse.Namespace) -> int:
    # Until the IOC can reload, this signal would end it.
    signalled = threading.Event()
    signal.signal(signal.SIGUSR1, lambda *_: signalled.set())
    gc.set_threshold(_GC_OBJECTS)
    config = load_config(args.config)
    shard = None if args.shard is None else sharding.parse_shard(args.shard)
    choice = sharding.Choice(args.only or (), shard, args.linac)
    share = choice.share_of(config)
    warn_of_long_names(config.prefix, [share])
    if args.list_pvs:
        for served in served_pvs(config.prefix, share):
            print(served.name)
        for name in share.cavities if "pva" in config.protocols else ():
            print(f"{config.prefix}{name}:{EVENT_TABLE}")
        return 0
    config.require_inputs()
    # Imported here so that listing the PVs, or a mistake in the file, does not wait for numba.
    from llrfdiag.ioc.service import serve

    run_until_signal(serve(config, choice, args.port, args.config, signalled))
    # Taking the interpreter apart can take a second, under threads still at work.
    sys.stderr.flush()
    os._exit(0)
