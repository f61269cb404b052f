"""Who the caller is."""

from fastapi import APIRouter

from sunvane.messages.http import Identity
from sunvane_services.gateway.common import Caller, System

router = APIRouter()


@router.get("/me")
def me(system: System, caller: Caller, site: str | None = None) -> Identity:
    """The name of the caller's token, and what it may do. With `site`, it must be for that site."""
    caller.require(*filter(None, [site]))
    return Identity(
        name=caller.name,
        write=caller.write,
        sites=None if caller.sites is None else sorted(caller.sites),
        simulated=system.config.simulated,
    )
