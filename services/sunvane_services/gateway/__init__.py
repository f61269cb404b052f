"""The gateway: the HTTP API and the pages, on a view that is built from the topics."""

from sunvane_services.gateway.app import mount_gateway
from sunvane_services.gateway.view import Viewer

__all__ = ["Viewer", "mount_gateway"]
