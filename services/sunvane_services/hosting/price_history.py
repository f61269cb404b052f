"""Each market's `prices`, sent to its desks as history."""

import hashlib
import logging
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from pydantic import TypeAdapter, ValidationError

from sunvane.config import Config
from sunvane.core.errors import InputError
from sunvane.ingest.desk_input import price_outgoing
from sunvane.ingest.files import listing
from sunvane.ingest.prices import read_prices
from sunvane.messages import topics
from sunvane.products.price_book import kept_for

if TYPE_CHECKING:
    from sunvane_services.hosting.host import Host

logger = logging.getLogger(__name__)

LOADED = "loaded-prices.json"
_DIGESTS = TypeAdapter(dict[str, str])  # by site: of the files and settings that it has had


def load_prices(host: "Host", config: Config) -> None:
    """Send the files to the sites that have not had them. A bad file stops no forecast."""
    loaded = dict[str, str]()
    if host.log.written(topics.DESK):  # or else the log is new, and the desks have nothing
        with suppress(ValidationError):  # a repeat changes nothing
            loaded = _DIGESTS.validate_json(host.archive.folder.read(LOADED) or b"{}")
    for name, market in config.market.items():
        if market.prices:
            try:
                if sent := _load(host, config, name, market.prices, loaded):
                    host.archive.folder.write(LOADED, _DIGESTS.dump_json(loaded := loaded | sent))
                trouble = None
            except InputError as error:
                trouble = f"{error}; it is read again at the next change or start"
            host.report("bad-config", f"prices of {name}", trouble)


def _load(
    host: "Host", config: Config, name: str, pattern: str, loaded: dict[str, str]
) -> dict[str, str]:
    market = config.market[name]
    if not (files := listing(pattern)):
        logger.warning("no prices yet in %s; what is there at the next start is used", pattern)
        return {}
    signatures = [(f["size"], f.get("mtime") or f.get("LastModified")) for f in files.values()]
    digest = hashlib.sha256(repr((name, signatures, kept_for(market))).encode()).hexdigest()[:16]
    if not (sites := [site for site in config.market_sites[name] if loaded.get(site) != digest]):
        return {}
    now = int(time.time()) if host.clock == "wall" else 0
    prices = [
        p for p in read_prices(name, market, pattern) if p.interval_end > now - kept_for(market)
    ]
    host.publish_with_retry(list(price_outgoing(prices, sites, now)))
    return dict.fromkeys(sites, digest)
