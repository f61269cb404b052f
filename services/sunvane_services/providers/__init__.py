"""Weather services that Sunvane fetches runs from, live and for `sunvane fetch`.

To add one, subclass `Provider` in a module of this package and list it in `PROVIDERS`.
"""

from sunvane.config import Config
from sunvane.core.errors import InputError, require_known
from sunvane_services.providers import dwd, ecmwf, met_norway, noaa, open_meteo
from sunvane_services.providers.base import Provider
from sunvane_services.providers.http import HttpClient, Timer

PROVIDERS: dict[str, type[Provider]] = {
    "dwd-icon-eu": dwd.IconEu,
    "ecmwf-aifs": ecmwf.Aifs,
    "ecmwf-ens": ecmwf.IfsEnsemble,
    "ecmwf-ifs": ecmwf.Ifs,
    "met-norway": met_norway.MetNorway,
    "noaa-gefs": noaa.Gefs,
    "noaa-gfs": noaa.Gfs,
    "open-meteo": open_meteo.OpenMeteo,
}


def providers_of(config: Config, timer: Timer | None = None) -> list[Provider]:
    """One for each source that names a provider and serves a site. Raises if one cannot work."""
    used = {name for site in config.site for name in config.sources_of(site)}
    providers, clients = [], dict[str, HttpClient]()
    for name, source in config.nwp.items():
        if source.provider and name in used:
            try:
                require_known("provider", source.provider, PROVIDERS)
                provider_class = PROVIDERS[source.provider]
                if source.provider not in clients:  # its sources share one quota
                    clients[source.provider] = HttpClient(provider_class.quota, timer or Timer())
                providers.append(provider_class(config, name, clients[source.provider]))
            except InputError as error:
                raise InputError(f"nwp.{name}: {error}") from None
    return providers
