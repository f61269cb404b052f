"""Sunvane's forecasts as pandas frames, from the HTTP API or from Kafka.

The examples use a simulated 10 MW wind farm, `hill`, whose last reading is of 2025-05-02 13:00 UTC.
"""

from sunvane.client.connection import ApiError
from sunvane.client.desk import DeskMethods
from sunvane.client.fleet import FleetMethods
from sunvane.client.forecasts import ForecastMethods
from sunvane.client.inputs import InputMethods
from sunvane.client.kafka import from_kafka

__all__ = ["ApiError", "Client", "from_kafka"]


class Client(ForecastMethods, DeskMethods, InputMethods, FleetMethods):
    """A connection to Sunvane's HTTP API.

    Times in its frames are in UTC, and mark the end of an interval. Power is the interval's mean, in
    the site's unit. Methods fetch every page of a list, and wait up to 60 seconds for each. They
    raise `ApiError` if the API refuses a request, and `httpx.TransportError` if it cannot be reached.

    Args:
        url: The gateway's address. Default: "http://127.0.0.1:8000".
        token: An API token. Default: the environment variable `SUNVANE_TOKEN`, if it is set.

    Examples:
        >>> with Client("http://127.0.0.1:8000") as sunvane:
        ...     len(sunvane.forecast("hill"))
        72
    """
