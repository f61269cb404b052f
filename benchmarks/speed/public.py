"""The public data sets, as a model sees them."""

from functools import cache

from targets import DATA

from speed.timing import NotRunError
from sunvane.backtesting import site_data
from sunvane.config import Config, load_config
from sunvane.core.site import Site
from sunvane.ingest.files import read_history
from sunvane.ingest.validation import Validator
from sunvane.models.history import History, SiteData


@cache
def loaded(name: str) -> tuple[Config, dict[str, SiteData]]:
    if not (DATA / name).is_dir():
        raise NotRunError(f"the public data set is not in {DATA / name}")
    config = load_config(DATA / name / "sunvane.toml")
    read_history(config, validator := Validator(config))
    return config, site_data(validator, list(config.sites))


def known(name: str, site: Site, now: int) -> History:
    records = loaded(name)[1]
    return History.joined(
        site.id, {own: records[own].before_refit(now) for own in (site.id, *site.neighbours)}
    )
