"""What a configuration asks of one process, in a form that shows what has changed."""

import contextlib
import dataclasses
import hashlib
from pathlib import Path
from typing import NamedTuple

from llrfdiag.config import CavityConfig, Config
from llrfdiag.ioc.pvs.linac import linac_infix
from llrfdiag.ioc.sharding import Choice, Share

# A cavity's settings by name, each as a text. Numbers would differ from themselves if NaN.
Settings = dict[str, str]
# Any other key at the top of the configuration needs a restart.
_RELOADED = ("allow_writes", "cavities", "linac")


def _fields(it: object) -> dict[str, object]:
    assert dataclasses.is_dataclass(it)
    return {field.name: getattr(it, field.name) for field in dataclasses.fields(it)}


def _settings(config: CavityConfig) -> Settings:
    values = _fields(config.cavity) | _fields(config)
    del values["cavity"]
    values["the timing's PVs"] = values.pop("follows")
    # Whoever loads the file says what is wrong with it.
    if isinstance(config.calibration, Path) and config.calibration.is_file():
        with contextlib.suppress(OSError), config.calibration.open("rb") as file:
            values["the calibration's file"] = hashlib.file_digest(file, "sha256").digest()
    return {name: repr(value) for name, value in values.items()}


def differences(before: Settings, after: Settings) -> list[str]:
    """The names of the settings that differ."""
    return [name for name in before | after if before.get(name) != after.get(name)]


class Setup(NamedTuple):
    """`settings` has the cavities of the share, with the contents of the files that they name."""

    config: Config
    share: Share
    settings: dict[str, Settings]

    @classmethod
    def of(cls, config: Config, choice: Choice) -> "Setup":
        """It reads those files. Raises UserError."""
        share = choice.share_of(config)
        return cls(config, share, {it: _settings(config.cavities[it]) for it in share.cavities})

    @property
    def fixed(self) -> Settings:
        """What only a restart can change."""
        values = {key: it for key, it in _fields(self.config).items() if key not in _RELOADED}
        values |= {
            "protocols": sorted(self.config.protocols),
            "the names of this IOC's own PVs": self.share.infix,
            "the names of the linac's PVs": linac_infix(self.config.cavities),
            "the IOC that serves the linac's PVs": bool(self.share.linac),
        }
        return {name: repr(value) for name, value in values.items()}
