"""The providers of GRIB, their stand-ins, and the paths and values of their runs."""

from sunvane.core.times import HOUR, iso
from support.stand_ins.buckets import Dwd, Ecmwf, Noaa

SERVICES = {
    "ecmwf-ifs": Ecmwf,
    "ecmwf-aifs": Ecmwf,
    "ecmwf-ens": Ecmwf,
    "noaa-gfs": Noaa,
    "noaa-gefs": Noaa,
    "dwd-icon-eu": Dwd,
}
ENSEMBLES = ("ecmwf-ens", "noaa-gefs")
GFS = {"provider": "noaa-gfs", "lead_step": "6h"}


def source(provider, **more):
    return {
        **GFS,
        "provider": provider,
        **({"members": 2} if provider in ENSEMBLES else {}),
        **more,
    }


def at(run, variable, lead):
    return run.variables[variable][run.valid_time.index(run.issue_time + lead * HOUR)]


def step_of(issue, lead=None):
    """A pattern for the paths of a run, or of one of its steps, at any of the services."""
    day, hour = iso(issue)[:10].replace("-", ""), iso(issue)[11:13]
    step = "" if lead is None else rf".*(-{lead}h-|\.f{lead:03d}|_{lead:03d}_)"
    return rf"{day}/?{hour}{step}"
