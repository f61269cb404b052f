"""The services that publish live scores and drift alerts."""

from sunvane_services.verification.drift import DriftWatcher
from sunvane_services.verification.service import Verifier

__all__ = ["DriftWatcher", "Verifier"]
