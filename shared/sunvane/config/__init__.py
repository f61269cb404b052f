"""The configuration."""

from sunvane.config.loading import config_text, load_config, parse_config, secret, validated
from sunvane.config.root import LABELS, OFFICIAL, Config

__all__ = [
    "LABELS",
    "OFFICIAL",
    "Config",
    "config_text",
    "load_config",
    "parse_config",
    "secret",
    "validated",
]
