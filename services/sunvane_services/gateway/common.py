"""What the routes share: the backend, the requested site, and responses as JSON or files."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

import pandas as pd
from fastapi import Depends, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from pydantic import BaseModel

from sunvane.config import OFFICIAL, Config
from sunvane.core.times import Time
from sunvane.ingest.validation import Clock
from sunvane.messages import Forecast
from sunvane.messages.internal import ReceiptUpdate
from sunvane.messages.outgoing import Outgoing
from sunvane.messages.state import StateStore
from sunvane.models.explanation import StepExplanation
from sunvane.storage.archive import Archive
from sunvane.storage.exports import MEDIA_TYPES, FileFormat, as_file
from sunvane.storage.folder import safe_name
from sunvane.streams.log import Log, LogError
from sunvane_services.gateway.access import Grant, Tokens
from sunvane_services.gateway.past import Past
from sunvane_services.gateway.receipts import ReceiptWaiter
from sunvane_services.gateway.snapshot import Snapshots
from sunvane_services.gateway.status import Overview

MAX_EXCEL_CELLS = 500_000
Explainer = Callable[[Forecast, int], tuple[StepExplanation, StepExplanation | None]]


@dataclass(frozen=True)
class Backend:
    config: Config
    log: Log
    rows: StateStore
    archive: Archive
    clock: Clock
    tokens: Tokens
    stopping: Callable[[], bool]
    running: Callable[[], bool]  # whether the services run by themselves, so that waiting helps
    wake: Callable[[], None]  # tells the services in this process that there is work
    explain: Explainer | None = None  # where this process can read the models' inputs
    waiter: ReceiptWaiter = field(default_factory=ReceiptWaiter)
    snapshots: Snapshots = field(default_factory=Snapshots)

    def overview(self) -> Overview:
        return Overview(self.config, self.rows, self.clock, time.time())

    def past(self, site: str) -> Past:
        return Past(self.config.subjects[site], self.rows, self.archive)

    def now(self, status: dict[str, Any]) -> int:
        return int(time.time() if self.clock == "wall" else status.get("clock", 0))

    def publish(self, messages: Sequence[Outgoing]) -> None:
        try:
            self.log.publish(messages)
        except LogError as error:
            detail = "the log cannot be written; send it again"
            raise HTTPException(503, detail, {"Retry-After": "5"}) from error
        self.wake()


# The dependencies are async only to spare each request a trip to a thread.
async def _backend(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


System = Annotated[Backend, Depends(_backend)]
_Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


async def granted(system: System, bearer: _Bearer) -> Grant:
    return system.tokens.grant(bearer.credentials if bearer else None)


Caller = Annotated[Grant, Depends(granted)]


async def _site(site: str, system: System, caller: Caller) -> Past:
    caller.require(site := system.config.ids.get(site, site))
    if site not in system.config.subjects:
        raise HTTPException(404, "no site has that id")
    return system.past(site)


def receipt_response(system: Backend, opened: ReceiptUpdate, wait: bool) -> Response:
    outcome = system.waiter.outcome(system.rows, opened, wait and system.running())
    headers = {"Location": f"/api/v1/receipt?id={outcome.id}"}
    return JSONResponse(outcome.model_dump(), 202 if outcome.accepted else 422, headers)


def requested_sites(system: Backend, caller: Grant, sites: list[str] | None) -> set[str]:
    """The sites that a query names, or by default all that the caller may see."""
    caller.require(*sites or ())
    if not system.config.subjects.keys() >= {*(sites or ())}:
        raise HTTPException(404, "no site has that id")
    return {*(sites or filter(caller.sees, system.config.subjects))}


RequestedSite = Annotated[Past, Depends(_site)]
TimeQuery = Annotated[Time | None, Query()]
StartQuery = Annotated[Time | None, Query(alias="from")]
EndQuery = Annotated[Time | None, Query(alias="to")]
FILES: dict[int | str, dict[str, Any]] = {
    200: {"content": {kind: {} for kind in MEDIA_TYPES.values()}}
}


def download(
    name: str, media_type: str, data: bytes, headers: dict[str, str] | None = None
) -> Response:
    """Users' text in `name` must have been through `safe_name`."""
    disposition = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(data, headers=(headers or {}) | disposition, media_type=media_type)


def _edition(content: BaseModel) -> list[str]:
    """For a file's name: the market day and revision that it holds, or else its issue time."""
    fields = dict(content)
    if "day" in fields and "revision" in fields:
        return [str(fields["day"]), f"r{fields['revision']}"]
    issued = fields.get("issue_time")
    return [time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(issued))] if issued else []


@dataclass(frozen=True)
class Responder:
    request: Request
    format: Literal["json", FileFormat]

    def __call__(
        self, content: BaseModel, frame: Callable[[], pd.DataFrame] | None = None
    ) -> Response:
        """As JSON or a file. A page of flat items needs no `frame`, and links to the next page."""
        request, kind = self.request, self.format
        headers = {}
        if after := getattr(content, "next", None):
            headers["Link"] = (
                f'<?{urlencode({**request.query_params, "after": after})}>; rel="next"'
            )
        if kind == "json":
            return Response(
                content.model_dump_json(), headers=headers, media_type="application/json"
            )
        table = frame() if frame else _page_frame(content)
        if kind == "xlsx" and table.size > MAX_EXCEL_CELLS:
            raise HTTPException(
                422, f"Excel is limited to {MAX_EXCEL_CELLS:,} cells; ask for less, or for csv"
            )
        parts = request.path_params.get("site", "sunvane"), request.url.path.rpartition("/")[2]
        model = {request.query_params.get("model", OFFICIAL)} - {OFFICIAL}
        name = "_".join([*map(safe_name, (*parts, *model)), *_edition(content)])
        return download(f"{name}.{kind}", MEDIA_TYPES[kind], as_file(table, kind), headers)


async def _responder(request: Request, format: Literal["json", FileFormat] = "json") -> Responder:
    return Responder(request, format)


Respond = Annotated[Responder, Depends(_responder)]


_TIME_FIELDS = (
    *("time", "start", "end", "available_at", "interval_end", "as_of", "clock"),
    *("last_reading", "trained_until", "issue_time", "weather_run"),
    *("since", "acknowledged_at", "newest", "polled_at"),
)


def _page_frame(page: Any) -> pd.DataFrame:
    """A page's items as a table, with a column for each field."""
    [kind] = type(page).model_fields["items"].annotation.__args__
    table = pd.DataFrame(
        [item.model_dump(mode="json") for item in page.items], columns=list(kind.model_fields)
    )
    table = table.drop(columns="alerts", errors="ignore")
    table = table.map(lambda cell: "; ".join(cell) if isinstance(cell, list) else cell)
    times = {*_TIME_FIELDS} & {*table}
    return table.assign(**{name: pd.to_datetime(table[name], utc=True) for name in times})
