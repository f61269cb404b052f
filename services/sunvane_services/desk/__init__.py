"""The desk: `Desk` freezes each market day at its gate, and `Courier` delivers it as a file."""

from sunvane_services.desk.courier import Courier
from sunvane_services.desk.service import Desk

__all__ = ["Courier", "Desk"]
