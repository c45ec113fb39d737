"""Notices stored state that no cavity owns, and that is of a cavity which has none."""

import functools
import logging
from collections.abc import Iterator
from pathlib import Path

from llrfdiag.config import CavityConfig, Config
from llrfdiag.formats.calibrations import pickup_source, stored_pickup_source
from llrfdiag.formats.versioned import UnreadableError

_log = logging.getLogger(__name__)


# Every cavity of a linac that was renamed looks at every folder.
@functools.lru_cache(maxsize=4096)
def _source_in(path: Path, changed_ns: int) -> str:
    try:
        return stored_pickup_source(path)
    except UnreadableError as error:
        _log.warning("It is not known which cavity this was of: %s", error)
        return ""


def _unowned(ioc: Config) -> Iterator[Path]:
    """The cavities of other shards own theirs too. A name with a dot is no cavity's."""
    owned = {name for it in ioc.cavities.values() for name in (it.name, it.renamed_from)}
    return (it for it in ioc.state_dir.glob("*") if it.name not in owned and "." not in it.name)


def _sources(folder: Path) -> Iterator[str]:
    for pattern in ("calibration.json", "calibration-after-*.json"):
        for path in folder.glob(pattern):
            if not path.name.endswith(".pulses.json") and path.is_file():
                yield _source_in(path, path.stat().st_mtime_ns)


def earlier_state(ioc: Config, config: CavityConfig, failure: str) -> str:
    """For a cavity with no stored calibration: where its state may be and what to do, or "".

    `failure` is why its `renamed_from` was not followed. One pickup is one cavity, so that is the
    input that must match.
    """
    if failure:
        return f"renamed_from is {config.renamed_from}, but {failure}. Correct that and reload"
    source = pickup_source(config)
    names = sorted(it.name for it in _unowned(ioc) if source and source in _sources(it))
    if not names:
        return ""
    return (
        f"{ioc.state_dir} has stored state for the same inputs under {' and '.join(names[:8])}, "
        "which is not in the configuration. If this cavity was renamed, put renamed_from: "
        f"{names[0]} under {config.name} and reload"
    )
