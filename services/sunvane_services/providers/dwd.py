"""DWD's ICON-EU, which has one compressed GRIB file for each variable and step."""

from functools import partial

from sunvane.core.times import DAY, HOUR
from sunvane.readers.fields import Field, Request
from sunvane_services.providers.base import CC_BY, Parts, RunMissingError
from sunvane_services.providers.grib import GribProvider, utc

_LAST_HOURLY_LEAD = 78  # then every third hour
# ICON has no wind at a fixed 100 m. The third of its 74 levels from the ground lies near that.
_HUB_LEVEL, _HUB_WIND = 72, {"u": "u_100m", "v": "v_100m"}
_SINCE_ISSUE = ("aswdir_s", "aswdifd_s", "tot_prec")  # means and sums, empty at lead 0


class IconEu(GribProvider):
    attribution = (
        f"Based on data from Deutscher Wetterdienst, www.dwd.de ({CC_BY}), interpolated to the site"
    )
    default_url = "https://opendata.dwd.de/weather/nwp/icon-eu/grib"
    delay = 4 * HOUR
    cycle = 6 * HOUR  # the runs in between reach only 30 h
    shortest_step = HOUR
    required = {"wind": ("u", "v"), "solar": ("aswdir_s", "aswdifd_s")}
    optional = {
        "wind": ("u_10m", "v_10m", "t_2m", "relhum_2m", "ps"),
        "solar": ("u_10m", "v_10m", "t_2m", "clct", "tot_prec"),
    }

    def parts(self, issue: int) -> Parts:
        # Each cycle has one folder, which the next day's run takes over as it is published.
        if issue < self.client.timer.now() - DAY - self.delay:
            raise RunMissingError("DWD keeps a run for only a day")
        return {
            f"{lead}h-{variable}": partial(self._file, issue, lead, variable)
            for lead in self.leads(issue, first_run=0)
            if lead <= _LAST_HOURLY_LEAD or lead % 3 == 0
            for variable in self.wanted(lead)
            if lead or variable not in _SINCE_ISSUE
        }

    def _file(self, issue: int, lead: int, variable: str) -> list[Field]:
        step, request = f"{utc(issue):%Y%m%d%H}_{lead:03d}", self.request
        name = f"single-level_{step}"
        if variable in _HUB_WIND:
            name = f"model-level_{step}_{_HUB_LEVEL}"
            request = Request(
                request.places, self.source.model_copy(update={"variables": _HUB_WIND})
            )
        name = f"icon-eu_europe_regular-lat-lon_{name}_{variable.upper()}.grib2.bz2"
        url = f"{self.url}/{utc(issue):%H}/{variable}/{name}"
        return self.decode(url, self.client.get(url), issue, request)
