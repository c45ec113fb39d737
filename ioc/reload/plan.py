"""Reads the configuration, and finds all that would stop a reload before anything is changed."""

import collections
from collections.abc import Collection, Container, Iterable
from pathlib import Path
from typing import NamedTuple

from llrfdiag.config import Config, load_config
from llrfdiag.errors import UserError
from llrfdiag.estimator.linac.listing import in_words
from llrfdiag.ioc.calibration.store import configured_calibration
from llrfdiag.ioc.inputs.receiver import check_sources
from llrfdiag.ioc.names import served_pvs, warn_of_long_names
from llrfdiag.ioc.reload.setup import Setup, differences
from llrfdiag.ioc.sharding import Choice
from llrfdiag.ioc.storage.folder import holder_of, in_use
from llrfdiag.ioc.storage.renaming import former_names
from llrfdiag.ioc.transports.access import MayWrite, write_rule


class Plan(NamedTuple):
    """How to come to `setup`. A cavity that it does not name is left alone."""

    setup: Setup
    added: list[str]
    removed: list[str]
    # With the settings that differ.
    changed: dict[str, list[str]]
    may_write: MayWrite
    warning: str


class Held(NamedTuple):
    """The cavities of the process, as the reload begins."""

    running: Collection[str]
    # Those that have stopped and are still writing, and those that wait for a folder.
    closing: Collection[str]
    waiting: Collection[str]


def _folders(config: Config, name: str) -> list[Path]:
    """The state folders that a cavity needs as it starts: its own, and one to take over."""
    own, old = config.state_dir / name, config.cavities[name].renamed_from
    return [own, own.with_name(old)] if old and old not in former_names(own) else [own]


def holders(config: Config, names: Iterable[str], closing: Container[str]) -> dict[str, str]:
    """For each of these cavities, what has one of its folders, or ""."""

    def holder(folder: Path) -> str:
        return "a write that hangs" if folder.name in closing else holder_of(folder)

    return {name: max(map(holder, _folders(config, name))) for name in names}


def make_plan(path: Path, choice: Choice, before: Setup, held: Held) -> Plan:
    """It waits for disks and name servers, and writes nothing. Raises UserError."""
    config = load_config(path)
    config.require_inputs()
    setup = Setup.of(config, choice)
    if fixed := differences(before.fixed, setup.fixed):
        raise UserError(f"a change of {in_words(fixed)} needs a restart")
    names = collections.Counter(it.name for it in served_pvs(config.prefix, setup.share))
    if twice := [name for name, count in names.items() if count > 1]:
        raise UserError(f"two PVs would be named {twice[0]}")
    added = [name for name in setup.settings if name not in held.running]
    removed = [name for name in held.running if name not in setup.settings]
    changed = {
        name: keys
        for name, settings in setup.settings.items()
        if name in held.running and (keys := differences(before.settings[name], settings))
    }
    for name in (*added, *changed):
        check_sources(config.cavities[name].inputs.sources)
        configured_calibration(config.cavities[name])
        # One that waits for its folders has been checked, and its old shard may have them still.
        if name not in held.waiting:
            _check_folders(_folders(config, name), before, held)
    # A misspelt host, or a name server that is down, would lock consoles out, and out of RELOAD.
    may_write = write_rule(config.allow_writes, strict=True)
    warning = warn_of_long_names(config.prefix, [setup.share])
    return Plan(setup, added, removed, changed, may_write, warning)


def _check_folders(folders: list[Path], before: Setup, held: Held) -> None:
    own, source = folders[0], folders[-1]
    elsewhere = before.config.cavities.keys() - before.share.cavities
    if not (own.is_dir() or source.is_dir()):
        if source.name in elsewhere:
            raise UserError(
                f"{source.name} would move here from another shard, and its stored state is not at "
                f"{source}. Copy that folder here first, or add cavities only at the end"
            )
        if source != own:
            raise UserError(f"{own.name} has renamed_from, but there is no folder {source}")
    # Another shard gives one up at its own reload, which may in turn wait for one of ours.
    expected = {*elsewhere, *held.running, *held.closing, *held.waiting}
    for folder in folders:
        if folder.name not in expected and (holder := holder_of(folder)):
            raise in_use(folder, holder)
