"""The whole of `sunvane.toml`, and the look-ups that are derived from it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from sunvane.config.file_names import check_documents
from sunvane.config.market import Market
from sunvane.config.portfolio import Portfolio, PortfolioTable, resolve
from sunvane.config.sites_file import SitesFile
from sunvane.config.sources import Source
from sunvane.config.tables import (
    Alerts,
    Forecasting,
    Gateway,
    HistoryFiles,
    Ingestion,
    InputKind,
    Kafka,
    MeterSource,
    Mqtt,
    Storage,
    Streams,
    Token,
    Training,
    Verification,
)
from sunvane.core.errors import InputError, describe_error, require_known, shown
from sunvane.core.site import Name, Settings, Site, SiteKind
from sunvane.core.times import DAY, HORIZON, HOUR, MINUTE, format_duration
from sunvane.models import registry
from sunvane.models.base import Model
from sunvane.models.estimator import EstimatorModel
from sunvane.models.registry import DEFAULT_OFFICIAL, MODELS, REFERENCES
from sunvane.models.registry import LABELS as LABELS
from sunvane.models.registry import OFFICIAL as OFFICIAL

COMBINED = "combined"
_LIGHT_MODELS, _LIGHT_SETTINGS = ("persistence", "peen", "blend"), {"blend": {"effort": 0.3}}


@contextmanager
def _errors_of(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _preferred(models: list[str]) -> str:
    return DEFAULT_OFFICIAL if DEFAULT_OFFICIAL in models or not models else models[-1]


class Config(Settings):
    version: Literal[1] = 1
    simulated: bool = False
    preset: Literal["full", "light"] = "full"
    site: tuple[Site, ...] = Field(min_length=1)
    sites_file: SitesFile | None = None  # loading adds its rows to `site`
    portfolio: tuple[PortfolioTable, ...] = ()
    market: dict[Name, Market] = {}
    token: tuple[Token, ...] = ()
    nwp: dict[Name, Source] = {}
    meter: dict[Name, MeterSource] = {}
    history: HistoryFiles = HistoryFiles()
    mqtt: Mqtt = Mqtt()
    gateway: Gateway = Gateway()
    ingestion: Ingestion = Ingestion()
    forecast: Forecasting = Forecasting()
    model: dict[str, dict[str, Any]] = {}
    training: Training = Training()
    verification: Verification = Verification()
    alerts: Alerts = Alerts()
    streams: Streams = Streams()
    kafka: Kafka = Kafka()
    storage: Storage = Storage()

    @cached_property
    def sites(self) -> dict[str, Site]:
        return {site.id: site for site in self.site}

    @cached_property
    def ids(self) -> dict[str, str]:
        """From each id or alias that input may use to the site's id."""
        return {name: site.id for site in self.site for name in (site.id, *site.aliases)}

    @cached_property
    def portfolios(self) -> dict[str, Portfolio]:
        tables, portfolios = {table.id: table for table in self.portfolio}, {}
        known = {**self.sites, **tables}
        # All ids are checked first, since resolving one portfolio reads those within it.
        for name, table in tables.items():
            with _errors_of(f"portfolio {shown(name)}"):
                for entry in table.sites:
                    require_known("site", entry.id, known)
        for name, table in tables.items():
            with _errors_of(f"portfolio {shown(name)}"):
                portfolios[name] = resolve(table, tables, self.sites)
        return portfolios

    @cached_property
    def subjects(self) -> dict[str, Site]:
        """Everything that is forecast: the sites, and then each portfolio as one plant."""
        return self.sites | {name: portfolio.site for name, portfolio in self.portfolios.items()}

    @cached_property
    def holders(self) -> dict[str, list[str]]:
        """For each site in a portfolio, the portfolios that hold it."""
        holders: dict[str, list[str]] = {}
        for name, portfolio in self.portfolios.items():
            for member in portfolio.members:
                holders.setdefault(member, []).append(name)
        return holders

    @cached_property
    def nested(self) -> dict[str, set[str]]:
        """For each portfolio, the sites and portfolios within it, at any depth."""
        tables = {table.id: table for table in self.portfolio}

        def within(name: str) -> set[str]:
            listed = {entry.id for entry in tables[name].sites}
            return listed.union(*map(within, listed & tables.keys()))

        return {name: within(name) for name in self.portfolios}

    def sites_of(self, name: str) -> list[str]:
        """A portfolio's member sites, or else the site itself."""
        return [*self.portfolios[name].members] if name in self.portfolios else [name]

    @cached_property
    def markets(self) -> dict[str, Market]:
        """For each site or portfolio that has a day-ahead product, its market."""
        markets: dict[str, Market] = {}
        for name, market in self.market.items():
            for site in self.subjects if market.sites is None else market.sites:
                require_known(f"site in market.{name}:", site, self.subjects)
                if markets.setdefault(site, market) is not market:
                    raise InputError(f"{shown(site)} is in two markets; give each its sites")
            for site in market.position_limit if isinstance(market.position_limit, dict) else ():
                traded = self.subjects if market.sites is None else dict.fromkeys(market.sites)
                require_known(f"site in market.{name}.position_limit:", site, traded)
        check_documents(self.market, markets)
        return markets

    @cached_property
    def market_sites(self) -> dict[str, list[str]]:
        """For each market, its sites and portfolios."""
        return {
            name: [site for site, own in self.markets.items() if own is market]
            for name, market in self.market.items()
        }

    @cached_property
    def generating_units(self) -> dict[str, str]:
        """From each unit that outage messages may name to the id of its site."""
        units: dict[str, str] = {}
        for site in self.site:
            for name, _ in site.generating_units:
                if units.setdefault(name, site.id) != site.id:
                    raise InputError(f"two sites have the generating unit {shown(name)}")
        return units

    @cached_property
    def _portfolio_models(self) -> dict[str, tuple[str, list[str]]]:
        """For each portfolio, the name of its members' sum, and the reference models that all members run."""
        models = {}
        for name, portfolio in self.portfolios.items():
            sites = [member.site for member in portfolio.members.values()]
            official = {self.official_of(site) for site in sites}
            shared = [
                m for m in REFERENCES if all(m in self._listed_models(site) for site in sites)
            ]
            # A sum must not be taken for a vendor's forecast of the whole, or for the portfolio's pool.
            if official & {*self.verification.vendors} or (
                portfolio.table.official and COMBINED in official
            ):
                official = set()
            models[name] = official.pop() if len(official) == 1 else "mixed", shared
        return models

    @cached_property
    def inboxes(self) -> dict[str, list[str]]:
        """For each site, the sites that get its data: itself, and those that call it a neighbour."""
        inboxes = {site.id: [site.id] for site in self.site}
        for site in self.site:
            for neighbour in site.neighbours:
                inboxes[neighbour].append(site.id)
        return inboxes

    @cached_property
    def model_classes(self) -> dict[str, type[Model]]:
        """Every model that this configuration can name. This imports all installed plug-ins."""
        return MODELS | registry.working_plugins() | self._user_models

    @cached_property
    def _user_models(self) -> dict[str, type[Model]]:
        """The estimators and plug-ins that this configuration names."""
        names = [*self.model, *(self.forecast.models or ()), self.forecast.official]
        names += [name for site in self.site for name in (*(site.models or ()), site.official)]
        estimators = [name for name, table in self.model.items() if "estimator" in table]
        plugins = registry.plugin_names() if {*names} - {*MODELS, None} else []
        if taken := [name for name in estimators if name in (*registry.TAKEN_NAMES, *plugins)]:
            raise InputError(f"model.{taken[0]}: that name is taken; give the estimator another")
        return {
            name: EstimatorModel if name in estimators else registry.model_class(name)
            for name in dict.fromkeys(names)
            if name in estimators or name in plugins
        }

    def _names_for(self, kind: SiteKind) -> list[str]:
        return [name for name, cls in (MODELS | self._user_models).items() if kind in cls.kinds]

    @cached_property
    def used_models(self) -> list[str]:
        """Each has a forecasting service of its own."""
        names = list(dict.fromkeys(name for site in self.site for name in self.models_of(site)))
        return [*names, COMBINED] if self.pooled & self.sites.keys() else names

    @cached_property
    def pooled(self) -> set[str]:
        """The sites and portfolios that run `combined`: those that list it, or follow it or a vendor."""
        return {table.id for table in self.portfolio if table.official} | {
            site.id
            for site in self.site
            if self.is_pool(self.official_of(site)) or COMBINED in self._asked_models(site)
        }

    def is_pool(self, name: str) -> bool:
        """Whether a forecast of that name is made by a pool, and not by a model."""
        return name == COMBINED or name in self.verification.vendors

    @cached_property
    def upgrades(self) -> dict[str, tuple[int, ...]]:
        return {name: source.upgrades for name, source in self.nwp.items()}

    @property
    def brief_metrics(self) -> bool:
        chosen = self.verification.metrics
        return chosen == "brief" if chosen else self.preset == "light"

    def changed(self, **tables: Any) -> "Config":
        """A copy with these tables replaced. It is not validated, and keeps no cached look-up."""
        return Config.model_construct(
            **{name: getattr(self, name) for name in Config.model_fields} | tables
        )

    def history_files(self) -> list[tuple[InputKind, str | None, tuple[str, ...]]]:
        """Each stream's patterns, with the meter or source whose table lists them."""
        streams: list[tuple[InputKind, str | None, tuple[str, ...]]] = [
            ("readings", None, self.history.readings),
            ("nwp", None, self.history.nwp),
            ("availability", None, self.history.availability),
        ]
        streams += [("readings", name, meter.history) for name, meter in self.meter.items()]
        streams += [("nwp", name, source.history) for name, source in self.nwp.items()]
        return [entry for entry in streams if entry[2]]

    def plant(self, name: str) -> Site | Portfolio:
        return self.portfolios.get(name) or self.sites[name]

    def zone_of(self, name: str) -> str:
        """Where a site's days begin: in its market, or else at the site."""
        market, site = self.markets.get(name), self.subjects.get(name)
        return market.timezone if market else (site and site.timezone) or "UTC"

    def sources_of(self, site: Site) -> tuple[str, ...]:
        """A site's weather sources, the preferred one first."""
        return tuple(self.nwp) if site.sources is None else site.sources

    def official_of(self, site: Site) -> str:
        if site.id not in self.sites and site.id in self.portfolios:
            return self.portfolios[site.id].table.official or self.sum_name(site.id)
        if chosen := site.official or self.forecast.official:
            return chosen
        names = self._listed_models(site)
        if self._asked_models(site)[-1:] == (COMBINED,) and DEFAULT_OFFICIAL not in names:
            return COMBINED
        return _preferred(names)

    def sum_name(self, portfolio: str) -> str:
        """The model that the sum of its members' official forecasts is published as."""
        return self._portfolio_models[portfolio][0]

    def own_model_of(self, site: Site) -> str:
        """The official model; or, where a pool is official, the one that it falls back on."""
        if site.id not in self.sites and site.id in self.portfolios:
            return self.sum_name(site.id)
        official = self.official_of(site)
        return _preferred(self._listed_models(site)) if self.is_pool(official) else official

    def models_of(self, site: Site) -> list[str]:
        """Those that are fitted and issue by themselves, which `combined` is not."""
        return list(dict.fromkeys([*self._listed_models(site), self.own_model_of(site)]))

    def pooled_models_of(self, site: Site) -> list[str]:
        """The models that `combined` takes at a site: its own model first, then any that are listed."""
        listed = self._listed_models(site) if self._asked_models(site) else []
        return list(dict.fromkeys([self.own_model_of(site), *listed]))

    def _asked_models(self, site: Site) -> tuple[str, ...]:
        return site.models or self.forecast.models or ()

    def _listed_models(self, site: Site) -> list[str]:
        if site.id not in self.sites and site.id in self.portfolios:
            return self._portfolio_models[site.id][1]
        suitable = self._names_for(site.kind)
        default = [*(_LIGHT_MODELS if self.preset == "light" else MODELS)]
        default += [name for name in self.model if name not in MODELS]
        return [name for name in self._asked_models(site) or default if name in suitable]

    def build(self, name: str) -> Model:
        """The named model, with the settings of its `[model.NAME]` table."""
        preset = _LIGHT_SETTINGS.get(name, {}) if self.preset == "light" else {}
        settings = preset | self.model.get(name, {})
        if "estimator" in settings:
            return EstimatorModel.model_validate(settings | {"name": name})
        return (self._user_models.get(name) or registry.model_class(name)).model_validate(settings)

    @model_validator(mode="after")
    def _check(self) -> Self:
        ids = [name for site in self.site for name in (site.id, *site.aliases)]
        for name, count in Counter([*ids, *(table.id for table in self.portfolio)]).items():
            if count > 1:
                raise ValueError(
                    f"{count} sites or portfolios have the id {shown(name)}, aliases included"
                )
        self._check_models()
        for meter in self.meter.values():
            if meter.site is not None:
                require_known("site", meter.site, self.sites)
        if self.verification.lead_bands[-1] != HORIZON // HOUR:
            raise ValueError("verification.lead_bands must end at 72")
        every = self.forecast.every
        if not every or DAY % every or every % (5 * MINUTE):
            raise ValueError("forecast.every must be a multiple of 5min that divides a day")
        for site in self.site:
            with _errors_of(f"site {shown(site.id)}"):
                self._check_site(site)
        for table in self.portfolio:
            if table.official:
                with _errors_of(f"portfolio {shown(table.id)}"):
                    pools = dict.fromkeys([COMBINED, *self.verification.vendors])
                    require_known(
                        "official forecast (combined, or a vendor)", table.official, pools
                    )
                    self.check_combined_name()
        _ = self.generating_units, self.subjects, self.markets  # building these validates them
        for token in self.token:
            for name in token.sites or ():
                require_known(f"site in the token {shown(token.name)}:", name, self.subjects)
        return self

    def _check_models(self) -> None:
        known = MODELS | self._user_models
        for name, table in self.model.items():
            if name not in known and "parameters" in table:
                raise InputError(f"model.{name}.estimator: this setting is required")
            if "estimator" in table and "name" in table:
                raise InputError(f"model.{name}.name: unknown setting; the table gives the name")
        if COMBINED in self.model:
            raise InputError("model.combined: it has no settings")
        for name in (*self.model, *(self.forecast.models or ())):
            if name not in (*known, COMBINED):
                require_known("model", name, dict.fromkeys([*known, *registry.plugin_names()]))
        for name in dict.fromkeys([*self.model, *self._user_models]):
            try:
                self.build(name)
            except ValidationError as error:
                first = error.errors()[0]
                first["loc"] = ("model", name, *first["loc"])
                raise InputError(describe_error(first, {})) from None
        if taken := {*known, *LABELS} & {*self.verification.vendors}:
            raise InputError(f"verification.vendors: the name {shown(min(taken))} is taken")

    def check_combined_name(self) -> None:
        """A vendor may be called "combined", as 0.1 allowed, but then the pool cannot run."""
        if COMBINED in self.verification.vendors:
            raise InputError('verification.vendors: the name "combined" is taken')

    def _check_site(self, site: Site) -> None:
        for neighbour in site.neighbours:
            require_known("neighbour", neighbour, self.sites)
        for source in self.sources_of(site):
            require_known("weather source", source, self.nwp)
            if self.nwp[source].provider and None in (site.latitude, site.longitude):
                raise InputError(f"the source {source} needs its latitude and longitude")
        known, official = (
            dict.fromkeys([*self._names_for(site.kind), COMBINED]),
            self.official_of(site),
        )
        for name in site.models or ():
            require_known(f"{site.kind} model", name, known)
        require_known(
            f"{site.kind} model", official, known | dict.fromkeys(self.verification.vendors)
        )
        if self.is_pool(official) or COMBINED in self._asked_models(site):
            self.check_combined_name()
        if self.forecast.every > site.step and self.forecast.every % site.step:
            raise InputError(
                f"forecast.every is no multiple of its step, {format_duration(site.step)}"
            )
