"""What fetches input from outside: watched folders, MQTT and weather providers. They run with ingestion."""

from collections.abc import Callable

from sunvane_services.connectors.folders import Watcher
from sunvane_services.connectors.mqtt import Subscriber
from sunvane_services.connectors.outlet import Outlet
from sunvane_services.connectors.poller import Poller
from sunvane_services.providers import PROVIDERS, providers_of
from sunvane_services.providers.http import Timer

__all__ = ["CONNECTORS", "Outlet", "connectors"]

CONNECTORS = {"meter files", "weather files", "price files", "trade files", "mqtt", *PROVIDERS}


def connectors(outlet: Outlet) -> dict[str, Callable[[], None]]:
    """The loops that the configuration asks for, by name. Each runs until the outlet stops."""
    config, loops = outlet.config, dict[str, Callable[[], None]]()
    # Weather files can take long to decode, and readings should not wait for them.
    if any(meter.watch for meter in config.meter.values()):
        loops["meter files"] = Watcher(outlet, "readings").run
    if any(source.watch for source in config.nwp.values()):
        loops["weather files"] = Watcher(outlet, "nwp").run
    if any(market.watch_prices for market in config.market.values()):
        loops["price files"] = Watcher(outlet, "prices").run
    if any(market.watch_trades for market in config.market.values()):
        loops["trade files"] = Watcher(outlet, "trades").run
    if any(meter.mqtt for meter in config.meter.values()):
        loops["mqtt"] = Subscriber(outlet).run
    providers = providers_of(config, Timer(sleep=outlet.sleep))
    for name in PROVIDERS:
        if sources := [provider for provider in providers if provider.source.provider == name]:
            loops[name] = Poller(outlet, name, sources).run
    return loops
