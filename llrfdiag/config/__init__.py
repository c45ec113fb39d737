"""The configuration: read from YAML or built from a dict, checked, and resolved for each cavity."""

from llrfdiag.config.inputs import ChannelInput, Inputs
from llrfdiag.config.linac import Linac
from llrfdiag.config.loading import config_from_dict, load_config
from llrfdiag.config.resolved import CavityConfig, Config, Match
from llrfdiag.config.schema import Captures

__all__ = [
    "Captures",
    "CavityConfig",
    "ChannelInput",
    "Config",
    "Inputs",
    "Linac",
    "Match",
    "config_from_dict",
    "load_config",
]
