"""The gateway: the HTTP API and the pages, on a view that is built from the topics."""

from sunvane_services.gateway.access import Tokens
from sunvane_services.gateway.app import guard_metrics, mount_gateway, share_view
from sunvane_services.gateway.common import Backend
from sunvane_services.gateway.shards import Shard
from sunvane_services.gateway.status import Overview
from sunvane_services.gateway.view import ViewBuilder, model_versions

__all__ = [
    "Backend",
    "Overview",
    "Shard",
    "Tokens",
    "ViewBuilder",
    "guard_metrics",
    "model_versions",
    "mount_gateway",
    "share_view",
]
