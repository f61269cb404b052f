"""Online verification: matches readings to every earlier forecast, and keeps rolling scores."""

from sunvane_services.verification.service import Verifier

__all__ = ["Verifier"]
