"""The configuration."""

from sunvane.config.loading import config_text, load_config, parse_config, secret, validated
from sunvane.config.root import COMBINED, LABELS, OFFICIAL, Config

__all__ = [
    "COMBINED",
    "LABELS",
    "OFFICIAL",
    "Config",
    "config_text",
    "load_config",
    "parse_config",
    "secret",
    "validated",
]
