"""Requests to the HTTP API, with their errors and pages."""

import io
import os
from collections.abc import Mapping
from datetime import date, datetime
from typing import Any, Self
from urllib.parse import quote

import httpx
import pandas as pd

from sunvane.messages.http import Identity

TimeArg = datetime | str | None
"""A datetime with a time zone, or ISO 8601 text such as "2025-06-01T10:00Z"."""


class ApiError(Exception):
    """The API refused a request.

    Attributes:
        status: The HTTP status code.
        detail: The API's explanation.

    Examples:
        >>> try:
        ...     client.forecast("nowhere")
        ... except ApiError as error:
        ...     print(error.status, error.detail)
        404 no site has that id
    """

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(f"{status}: {detail}")
        self.status, self.detail = status, detail


def as_parameter(value: object) -> object:
    return value.isoformat() if isinstance(value, date) else value


class Connection:
    """What the parts of `Client` share."""

    def __init__(self, url: str = "http://127.0.0.1:8000", token: str | None = None) -> None:
        token = token or os.environ.get("SUNVANE_TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._http = httpx.Client(
            base_url=f"{url.rstrip('/')}/api/v1/", headers=headers, timeout=60
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. A `with` block does this at its end.

        Examples:
            >>> Client().close()
        """
        self._http.close()

    def _request(
        self,
        site: str | None,
        route: str,
        options: Mapping[str, Any],
        method: str = "GET",
        **body: Any,
    ) -> httpx.Response:
        path = route if site is None else f"sites/{quote(site, safe='')}/{route}"
        params: Any = {
            name: as_parameter(value) for name, value in options.items() if value is not None
        }
        response = self._http.request("POST" if body else method, path, params=params, **body)
        if response.is_error:
            is_json = "json" in response.headers.get("content-type", "")
            detail = response.json().get("detail") if is_json else None
            raise ApiError(response.status_code, str(detail or response.text))
        return response

    def _frame(self, site: str | None, route: str, **options: Any) -> pd.DataFrame:
        """Every page of a route's response, as one frame."""
        frames = []
        while True:
            response = self._request(site, route, {**options, "format": "parquet"})
            frames.append(pd.read_parquet(io.BytesIO(response.content)))
            if "next" not in response.links:
                return pd.concat(frames, ignore_index=True)
            options["after"] = httpx.URL(response.links["next"]["url"]).params["after"]

    def me(self) -> Identity:
        """Who the token belongs to, and what it may do.

        Returns:
            The token's `name`, whether it may `write`, and its `sites` (None for all).

        Examples:
            >>> client.me().write
            True
        """
        return Identity.model_validate_json(self._request(None, "me", {}).content)
