"""What fetches input from outside: watched folders, MQTT and Open-Meteo. They run with ingestion."""

from collections.abc import Callable

from sunvane_services.connectors.folders import Watcher
from sunvane_services.connectors.mqtt import Subscriber
from sunvane_services.connectors.open_meteo import Poller
from sunvane_services.connectors.outlet import Outlet

__all__ = ["CONNECTORS", "Outlet", "connectors"]

CONNECTORS = {"meter files", "weather files", "mqtt", "open-meteo"}


def connectors(outlet: Outlet) -> dict[str, Callable[[], None]]:
    """The work that the configuration asks for. Each runs until the outlet stops."""
    config, found = outlet.config, dict[str, Callable[[], None]]()
    # Weather files can take long to decode, and readings should not wait for them.
    if any(meter.watch for meter in config.meter.values()):
        found["meter files"] = Watcher(outlet, "readings").run
    if any(source.watch for source in config.nwp.values()):
        found["weather files"] = Watcher(outlet, "nwp").run
    if any(meter.mqtt for meter in config.meter.values()):
        found["mqtt"] = Subscriber(outlet).run
    if any(source.open_meteo for source in config.nwp.values()):
        found["open-meteo"] = Poller(outlet).run
    return found
