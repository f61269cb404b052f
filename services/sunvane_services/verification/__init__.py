"""Online verification: matches readings to every earlier forecast, and keeps rolling scores."""

from sunvane_services.verification.drift import DriftWatcher
from sunvane_services.verification.service import Verifier

__all__ = ["DriftWatcher", "Verifier"]
