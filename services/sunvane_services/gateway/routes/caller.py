"""Who the caller is."""

from fastapi import APIRouter
from pydantic import BaseModel, Field

from sunvane_services.gateway.common import Caller, System

router = APIRouter()


class Identity(BaseModel):
    name: str | None = Field(description="The token's name; null where no tokens are configured")
    write: bool
    sites: list[str] | None = Field(description="Null for all sites")
    simulated: bool = Field(description="Whether the system runs on simulated data")


@router.get("/me")
def me(system: System, caller: Caller) -> Identity:
    """The name of the caller's token, and what it may do."""
    return Identity(
        name=caller.name,
        write=caller.write,
        sites=None if caller.sites is None else sorted(caller.sites),
        simulated=system.config.simulated,
    )
