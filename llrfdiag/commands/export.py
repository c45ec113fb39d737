"""llrfdiag export: the files for Phoebus, the alarm server, the archiver and ChannelFinder."""

import argparse
import sys
from pathlib import Path

from llrfdiag.commands._site import add_site_arguments, site_from
from llrfdiag.errors import UserError
from llrfdiag.ioc.names import warn_of_long_names
from llrfdiag.opi.channel_finder import OWNER
from llrfdiag.opi.export import LOOPBACK, phoebus_files, server_files, write


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_site_arguments(parser)
    parser.add_argument("folder", metavar="DIR", type=Path, help="where the files go")
    parser.add_argument(
        "--address",
        action="append",
        metavar="HOST[:PORT]",
        help=f"where Phoebus looks for PVs; repeat it for each (default: {' '.join(LOOPBACK)})",
    )
    parser.add_argument(
        "--owner",
        default=OWNER,
        metavar="NAME",
        help=f"the user or group that owns the channels in ChannelFinder (default: {OWNER})",
    )
    parser.add_argument("--force", action="store_true", help="replace files that differ")


def main(args: argparse.Namespace) -> int:
    site = site_from(args)
    if not (owner := args.owner.strip()):
        raise UserError("--owner is empty; give a user or group that ChannelFinder knows")
    warn_of_long_names(site.config.prefix, site.processes)
    files = phoebus_files(site, args.address or LOOPBACK) | server_files(site, args.folder, owner)
    write(args.folder, files, args.force)
    for name in files:
        print(args.folder / name)
    if not args.address:
        where = " and ".join(LOOPBACK)
        print(
            f"settings.ini looks for PVs at {where} only; --address changes that", file=sys.stderr
        )
    return 0
