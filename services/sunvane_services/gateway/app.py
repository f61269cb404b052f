"""Routes and pages."""

import time
from importlib.resources import files
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from sunvane.config import Config, Stream
from sunvane.intake.checks import Checker, Clock
from sunvane.intake.deliveries import outgoing, vendor_outgoing
from sunvane.intake.files import Blob, tables_of, take_or_refuse
from sunvane.messages import Alert, Forecast, Scores
from sunvane.quality.flags import flag_names
from sunvane.streams.log import Log, LogError, Outgoing
from sunvane.streams.service import State, stamp
from sunvane.times import DAY, Time
from sunvane_services.gateway.guard import MAX_BODY_BYTES, Guard, limited_body
from sunvane_services.gateway.view import OFFICIAL, Viewer, readings_between


class SiteSummary(BaseModel):
    id: str
    name: str
    kind: str
    capacity: float
    unit: str
    models: list[str]
    clock: Time | None = None
    last_reading: Time | None = None
    trained_until: Time | None = None
    alerts: list[Alert]


class Fleet(BaseModel):
    simulated: bool
    sites: list[SiteSummary]


class Reading(BaseModel):
    interval_end: Time
    power: float | None
    flags: list[str]


class Refused(BaseModel):
    origin: str
    reason: str


class Receipt(BaseModel):
    accepted: int
    rejected: int
    reasons: list[Refused]


def mount_gateway(app: FastAPI, config: Config, log: Log, clock: Clock, loopback: bool) -> None:
    rows, api = log.table(Viewer.group), APIRouter(prefix="/api/v1")

    def view(site: str) -> State:
        if site not in config.sites:
            raise HTTPException(404, "no site has that id")
        return State(site, rows)

    View = Annotated[State, Depends(view)]

    def stored(value: bytes | None, otherwise: str) -> Response:
        if value is None:
            raise HTTPException(404, otherwise)
        return Response(value, media_type="application/json")

    @api.get("/sites")
    def sites() -> Fleet:
        found = []
        for site in config.site:
            state = State(site.id, rows)
            found.append(
                SiteSummary(
                    id=site.id,
                    name=site.name or site.id,
                    kind=site.kind,
                    capacity=site.capacity,
                    unit=site.unit,
                    models=[*config.models_of(site), *config.verification.vendors],
                    **state.get_json("status", {}),
                    alerts=[Alert.model_validate_json(value) for _, value in state.scan("raised/")],
                )
            )
        return Fleet(simulated=config.simulated, sites=found)

    @api.get("/sites/{site:path}/forecast", response_model=Forecast)
    def forecast(
        state: View, model: str = OFFICIAL, as_of: Annotated[Time | None, Query()] = None
    ) -> Response:
        latest = state.get_json("latest", {}).get(model, 0)
        found = state.scan(
            f"forecast/{model}/", stamp(0 if as_of else latest), stamp((as_of or latest) + 1)
        )
        return stored(found[-1][1] if found else None, "no such forecast has been issued")

    @api.get("/sites/{site:path}/readings")
    def readings(state: View, days: Annotated[int, Query(ge=1, le=35)] = 3) -> list[Reading]:
        now = state.get_json("status", {}).get("clock", 0)
        return [
            Reading(interval_end=end, power=power, flags=flag_names(flags))
            for end, power, flags in readings_between(state, now - days * DAY, now)
        ]

    @api.get("/sites/{site:path}/scores", response_model=Scores)
    def scores(state: View) -> Response:
        return stored(state.get("scores"), "no forecast has been scored yet")

    def publish(messages: list[Outgoing]) -> None:
        try:
            log.publish(messages)
        except LogError as error:
            raise HTTPException(
                503, "the log cannot be written; send it again", {"Retry-After": "5"}
            ) from error

    def receive_forecasts(body: bytes, vendor: str | None) -> Response:
        origin, now = "POST forecasts", int(time.time())
        messages, reason = vendor_outgoing(config, body, origin, vendor, clock, now, MAX_BODY_BYTES)
        publish(messages)
        reasons = [Refused(origin=origin, reason=reason)] if reason else []
        receipt = Receipt(
            accepted=0 if reason else len(messages), rejected=len(reasons), reasons=reasons
        )
        return JSONResponse(receipt.model_dump(), 422 if reason else 202)

    @api.post("/forecasts", status_code=202, response_model=Receipt)
    async def post_forecasts(request: Request, vendor: str | None = None) -> Response:
        return await run_in_threadpool(receive_forecasts, await limited_body(request), vendor)

    def receive(
        stream: Stream, body: bytes, named: str | None = None, issued: int | None = None
    ) -> Response:
        if named is not None and named not in tables_of(config, stream):
            raise HTTPException(404, "no meter or source has that name")
        now = time.time()
        checker = Checker(config, now, clock)
        take_or_refuse(checker, stream, Blob(f"POST {stream}", body, issued), named, MAX_BODY_BYTES)
        publish(outgoing(config, checker, int(now)))
        reasons = [Refused(origin=r.origin, reason=r.reason) for r in checker.refused[:100]]
        receipt = Receipt(accepted=checker.accepted, rejected=len(checker.refused), reasons=reasons)
        return JSONResponse(receipt.model_dump(), 202 if checker.accepted else 422)

    @api.post("/readings", status_code=202, response_model=Receipt)
    async def post_readings(request: Request, meter: str | None = None) -> Response:
        return await run_in_threadpool(receive, "readings", await limited_body(request), meter)

    @api.post("/nwp", status_code=202, response_model=Receipt)
    async def post_weather(
        request: Request,
        source: str | None = None,
        issue_time: Annotated[Time | None, Query()] = None,
    ) -> Response:
        return await run_in_threadpool(
            receive, "nwp", await limited_body(request), source, issue_time
        )

    @api.post("/availability", status_code=202, response_model=Receipt)
    async def post_availability(request: Request) -> Response:
        return await run_in_threadpool(receive, "availability", await limited_body(request))

    app.include_router(api)
    app.add_middleware(Guard, loopback=loopback, rate=config.gateway.requests_per_second)
    app.mount("/shared", StaticFiles(directory=str(files("sunvane") / "web")))
    app.mount(
        "/", StaticFiles(directory=str(files("sunvane_services.gateway") / "static"), html=True)
    )
