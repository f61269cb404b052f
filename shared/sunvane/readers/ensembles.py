"""The members of an ensemble run, reduced to their mean, spread and quantiles."""

import warnings

import numpy as np

from sunvane.core.arrays import Floats
from sunvane.weather.catalogue import (
    MEMBER_LEVELS,
    height_of,
    quantile_names,
    spread_name,
    statistic_of,
)
from sunvane.weather.resample import Track

Tracks = dict[str, Track]

MEAN = -1  # the member number of a ready-made ensemble mean or spread
_USUAL_HUB_HEIGHT = 100  # m


def reduce_members(members: dict[int, Tracks]) -> Tracks:
    """One run from its members, by number. Two or more members outrank a ready-made mean."""
    numbered = [tracks for number, tracks in members.items() if number != MEAN]
    if len(numbered) > 1:
        with warnings.catch_warnings(action="ignore"):  # about places that no member covers
            return _statistics(numbered)
    return _ready_made(members[MEAN]) if MEAN in members else numbered[0]


def _stack(tracks: list[Track]) -> Track:
    """The tracks at all their times, with members as the first axis of `values`."""
    valid, first = np.unique(np.concatenate([track.valid for track in tracks]), return_index=True)
    lengths = np.concatenate([track.lengths for track in tracks])[first]
    return Track(valid, lengths, np.array([track.at(valid) for track in tracks]))


def _derived(member: Tracks) -> Tracks:
    """A member's wind speeds and ghi, where it has only their parts."""
    drivers = {}
    for name, track in member.items():
        if name == "dhi" and "direct_irradiance" in member and "ghi" not in member:
            direct = member["direct_irradiance"].at(track.valid)
            drivers["ghi"] = track._replace(values=track.values + direct)
        elif name.startswith("u_") and height_of(name) and (v := member.get("v" + name[1:])):
            speed = np.hypot(track.values, v.at(track.valid))
            drivers["speed" + name[1:]] = track._replace(values=speed)
    return drivers


def _statistics(members: list[Tracks]) -> Tracks:
    members = [member | _derived(member) for member in members]
    stacks = {
        name: _stack([member[name] for member in members if name in member])
        for name in dict.fromkeys(name for member in members for name in member)
    }
    run = {name: stack._replace(values=_mean(name, stack.values)) for name, stack in stacks.items()}
    drivers = [n for n in stacks if statistic_of(spread_name(n)) and len(stacks[n].values) > 1]
    speeds = sorted(filter(height_of, drivers), key=lambda n: abs(height_of(n) - _USUAL_HUB_HEIGHT))
    for name in drivers:
        # One member alone has no spread, which is not a spread of 0.
        values = stacks[name].values
        values = np.where(np.isfinite(values).sum(axis=0) > 1, values, np.nan)
        run[spread_name(name)] = run[name]._replace(values=np.nanstd(values, axis=0))
        if name in ("ghi", *speeds[:1]):
            quantiles = np.nanquantile(values, MEMBER_LEVELS, axis=0)
            for label, quantile in zip(quantile_names(name), quantiles, strict=True):
                run[label] = run[name]._replace(values=quantile)
    return _with_mean_speeds(run)


def _mean(name: str, values: Floats) -> Floats:
    if name.startswith("direction_") and height_of(name):
        return np.asarray(
            np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(values)), 0))) % 360
        )
    return np.asarray(np.nanmean(values, axis=0))


def _with_mean_speeds(run: Tracks) -> Tracks:
    """Stretch each mean wind vector to the mean speed, which it falls short of where members disagree."""
    for name in [name for name in run if name.startswith("speed_") and height_of(name)]:
        u, v = (name.replace("speed", part) for part in "uv")
        if u in run and v in run:
            speed = run.pop(name)
            angle = np.arctan2(run[v].at(speed.valid), run[u].at(speed.valid))
            run[u] = speed._replace(values=speed.values * np.cos(angle))
            run[v] = speed._replace(values=speed.values * np.sin(angle))
    return run


def _ready_made(run: Tracks) -> Tracks:
    """A published mean and spread, in which wind may have only the spreads of its components.

    To first order, the variance along the mean vector is that of the speed, and the variance across
    it is what the square of the mean speed exceeds the square of the mean vector by.
    """
    for u in [name for name in run if name.startswith("u_") and height_of(name)]:
        v, speed = "v" + u[1:], "speed" + u[1:]
        if not {v, spread_name(u), spread_name(v)} <= run.keys():
            continue
        track = run[u]
        var_u, var_v = (run[spread_name(name)].at(track.valid) ** 2 for name in (u, v))
        vector = track.values + 1j * run[v].at(track.valid)
        along = var_u * np.cos(np.angle(vector)) ** 2 + var_v * np.sin(np.angle(vector)) ** 2
        mean = np.sqrt(np.abs(vector) ** 2 + np.nan_to_num(var_u + var_v - along))
        run.setdefault(speed, track._replace(values=mean))
        run.setdefault(spread_name(speed), track._replace(values=np.sqrt(along)))
    wanted = {n: t for n, t in run.items() if statistic_of(n) or not n.endswith("_spread")}
    return _with_mean_speeds(wanted)
