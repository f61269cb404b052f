"""Ingestion: `Router` checks what outside producers send, and `Sequencer` orders each site's inbox."""

from sunvane_services.ingestion.router import Router
from sunvane_services.ingestion.sequencer import Sequencer

__all__ = ["Router", "Sequencer"]
