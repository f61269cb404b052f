"""The public data sets, as a model sees them."""

from functools import cache

from targets import DATA

from sunvane.config import Config, load_config
from sunvane.history import History, Records
from sunvane.intake.checks import Checker
from sunvane.intake.files import read_history
from sunvane.site import Site
from sunvane_services.backtest.preparing import records_for


@cache
def loaded(name: str) -> tuple[Config, dict[str, Records]]:
    config = load_config(DATA / name / "sunvane.toml")
    read_history(config, checker := Checker(config))
    return config, records_for(config, list(config.sites), checker)


def known(name: str, site: Site, now: int) -> History:
    records = loaded(name)[1]
    return History.joined(
        site.id, {own: records[own].before_refit(now) for own in (site.id, *site.neighbours)}
    )
