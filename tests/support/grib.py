"""Small GRIB messages, written by ecCodes."""

import eccodes
import numpy as np

from sunvane.core.times import iso


def message(
    name, values, step=0, issue=1746057600, area=(60, 0, 40, 20), edition=2, start=None, **keys
):
    """On a 1° grid from north-west to south-east. `values` may be a function of latitude and longitude."""
    north, west, south, east = area
    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    settings = {
        "Ni": east - west + 1,
        "Nj": north - south + 1,
        "latitudeOfFirstGridPointInDegrees": north,
        "longitudeOfFirstGridPointInDegrees": west,
        "latitudeOfLastGridPointInDegrees": south,
        "longitudeOfLastGridPointInDegrees": east,
        "iDirectionIncrementInDegrees": 1,
        "jDirectionIncrementInDegrees": 1,
        "dataDate": int(iso(issue)[:10].replace("-", "")),
        "dataTime": 100 * int(iso(issue)[11:13]),
        "shortName": name,
        **keys,
        "stepRange": str(step) if start is None else f"{start}-{step}",
        "bitsPerValue": 24,
    }
    for key, value in settings.items():
        eccodes.codes_set(handle, key, value)
    lon, lat = np.meshgrid(np.arange(west, east + 1.0), np.arange(north, south - 1.0, -1))
    eccodes.codes_set_values(
        handle, (values(lat, lon) if callable(values) else 0 * lat + values).ravel()
    )
    try:
        return eccodes.codes_get_message(handle)
    finally:
        eccodes.codes_release(handle)
