"""`llrfdiag run`: the diagnostics IOC."""

import argparse
import os
import sys
from pathlib import Path

from llrfdiag.config import load_config
from llrfdiag.ioc import sharding
from llrfdiag.ioc.names import served_pvs, warn_of_long_names
from llrfdiag.ioc.pvs.history import EVENT_TABLE
from llrfdiag.ioc.transports.ca.signals import run_until_signal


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
    config = load_config(args.config)
    names = list(config.cavities)
    if args.only:
        share = sharding.only(names, [config.select(name).name for name in args.only])
    elif args.shard is not None:
        share = sharding.shard(names, *sharding.parse_shard(args.shard))
    elif args.linac:
        share = sharding.linac_alone(names)
    else:
        share = sharding.whole(names)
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

    run_until_signal(serve(config, share, args.port, args.config))
    # Taking the interpreter apart can take a second, under threads still at work.
    sys.stderr.flush()
    os._exit(0)
