"""The fleet's configuration, input and models."""

import json
from functools import partial
from pathlib import Path

import numpy as np

from sunvane.config import Config
from sunvane.core.processes import cores, pool
from sunvane.core.site import Site
from sunvane.core.times import DAY, HOUR
from sunvane.ingest.deliveries import outgoing
from sunvane.ingest.validation import Validator
from sunvane.messages import Activation, topics
from sunvane.messages.deliveries import Sample
from sunvane.messages.outgoing import Outgoing
from sunvane.models.forecasting import fit
from sunvane.models.history import History
from sunvane.storage.model_store import ModelStore
from sunvane_services.demo.simulation import Plant
from support.fleet import SOLAR, WIND, history, hours, toml

TRAINING_DAYS = 45
RECENT_DAYS = 4


def write_config(path: Path, count: int, preset: str, tables: dict) -> Path:
    """Half wind and half solar, each at a place of its own and with one neighbour."""
    sites = []
    for n in range(count):
        kind = (WIND, SOLAR)[n % 2]
        place = {"latitude": kind["latitude"] + n / 5000}
        sites.append({**kind, **place, "id": f"site-{n}", "neighbours": [f"site-{n ^ 2}"]})
    usual = {"nwp.gfs": {"every": "1d"}, "training": {"refit": "never"}}
    path.write_text(
        f'simulated = true\npreset = "{preset}"\n' + toml({**usual, **tables, "site": sites})
    )
    return path


def _train(store: str, today: int, job: tuple[Site, Site, list]) -> dict[str, str]:
    site, neighbour, models = job
    known = History.joined(
        site.id, {own.id: history(own, TRAINING_DAYS, today) for own in (site, neighbour)}
    )
    return {m.name: ModelStore(store).save(fit(m, site, ("gfs",), known, today)) for m in models}


def trained(config: Config, now: int) -> list[Outgoing]:
    """Each site's own models, as the trainer would announce them. They are fitted once and kept."""
    kept = Path(config.storage.models) / "versions.json"
    versions = json.loads(kept.read_text()) if kept.exists() else {}
    if new := [site for site in config.site if site.id not in versions]:
        jobs = [
            (s, config.sites[s.neighbours[0]], [*map(config.build, config.models_of(s))])
            for s in new
        ]
        with pool(cores()) as workers:
            found = workers.map(partial(_train, config.storage.models, now // DAY * DAY), jobs)
            versions |= {site.id: own for site, own in zip(new, found, strict=True)}
        kept.write_text(json.dumps(versions))
    return [
        Outgoing(
            topics.MANIFESTS,
            name,
            Activation(
                site=name, available_at=now, trained_until=now, versions=versions[name]
            ).encode(),
        )
        for name in config.sites
    ]


def recent(config: Config, now: int) -> list[Outgoing]:
    """The last days' readings and runs."""
    checked, today = Validator(config), now // HOUR * HOUR
    ends = hours(today - RECENT_DAYS * DAY, now)
    for plant in map(Plant, config.site):
        powers = zip(ends.tolist(), plant.power(ends).tolist(), strict=True)
        checked.samples[plant.site.id] = [Sample(end, power, 0, end, {}) for end, power in powers]
        checked.runs += [
            plant.run("gfs", t, t) for t in range(today - RECENT_DAYS * DAY, today, DAY)
        ]
    return outgoing(config, checked, now)


def run_body(config: Config, issue: int) -> bytes:
    """One weather run for every site, as a POST takes it."""
    assert issue % HOUR == 0
    return b"[%s]" % b",".join(
        Plant(site).run("gfs", issue, issue).encode() for site in config.site
    )


def percentiles(values: list[float]) -> str:
    return " and ".join(f"{1000 * value:.0f}" for value in np.percentile(values, [50, 99])) + " ms"
