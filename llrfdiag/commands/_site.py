"""What `export` and `archive` share: a configuration and the processes that serve it."""

import argparse
from collections import Counter

from llrfdiag.config import load_config
from llrfdiag.errors import UserError
from llrfdiag.ioc import sharding
from llrfdiag.opi.site import Site


def add_site_arguments(parser: argparse.ArgumentParser) -> None:
    """CONFIG, and how it is split."""
    parser.add_argument("config", metavar="CONFIG", help="the IOC's configuration")
    split = parser.add_mutually_exclusive_group()
    split.add_argument(
        "--shards", type=int, metavar="N", help="the IOC runs as N processes, with --shard K/N"
    )
    split.add_argument(
        "--only",
        nargs="+",
        action="append",
        metavar="NAME",
        help="the cavities of one process that runs with --only; repeat it for each process",
    )


def site_from(args: argparse.Namespace) -> Site:
    """The site that the arguments describe.

    With the key `linac`, a split IOC is taken to have one more process, which runs with --linac.
    """
    config = load_config(args.config)
    names = list(config.cavities)
    processes = _processes(args, names)
    if config.linac.declared and not any(process.linac for process in processes):
        processes.append(sharding.linac_alone(names))
    return Site(config, processes)


def _processes(args: argparse.Namespace, names: list[str]) -> list[sharding.Share]:
    if args.shards is not None:
        if args.shards < 1:
            raise UserError(f"--shards takes 1 or more, and not {args.shards}")
        return [sharding.shard(names, k + 1, args.shards) for k in range(args.shards)]
    processes = [sharding.only(names, chosen) for chosen in args.only or ()]
    served = Counter(name for process in processes for name in process.cavities)
    if twice := [name for name, count in served.items() if count > 1]:
        raise UserError(f"--only gives {', '.join(twice)} to more than one process")
    return processes or [sharding.whole(names)]
