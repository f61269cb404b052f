"""Has each refit run, announces its versions, and deletes old ones."""

from collections.abc import Callable, Iterator
from functools import cache, partial

from sunvane.config import Config
from sunvane.engine import fleet
from sunvane.engine.refit import RefitJob, activation_of
from sunvane.messages import Activation, Refit, topics
from sunvane.messages.context import Context
from sunvane.messages.state import State
from sunvane.storage.model_store import KEPT_VERSIONS, ModelStore
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane_services.training.fitting import Job


class Trainer(Service):
    group = "training"
    topics = (topics.REFITS,)
    max_poll_interval = 3600.0

    def __init__(
        self, config: Config, archive: str, store: str, train: Callable[[Job], Activation]
    ) -> None:
        self._config, self._archive, self._store, self._train = config, archive, store, train
        self._candidates = cache(partial(fleet.candidates, config))

    def handle(self, record: Record, context: Context) -> bool:
        refit = Refit.model_validate_json(record.value)
        versions: dict[str, str] = context.get_json("versions", {})
        if site := self._config.sites.get(refit.site):
            config = self._config
            models = [config.build(name) for name in refit.models if name in config.model_classes]
            job = RefitJob(refit, site, config.sources_of(site), config.upgrades, models, versions)
            sample, alone = self._candidates(site.kind), fleet.is_small(config, site)
            activation = self._train(Job(job, self._archive, self._store, sample, alone))
        else:
            # Always answer: on the data clock, the site's inbox waits for it.
            reason = "the site is not in the trainer's configuration"
            activation = activation_of(refit, {}, dict.fromkeys(refit.models, reason))
        context.send(topics.MANIFESTS, activation)
        context.put_json("versions", {**versions, **activation.versions})
        self._prune(activation, refit.pinned, context)
        if not activation.failures:
            context.put_json("trained_until", activation.trained_until)
        return True

    def _prune(self, activation: Activation, pinned: list[str], context: Context) -> None:
        stored: dict[str, list[str]] = context.get_json("stored", {})
        for name, version in activation.versions.items():
            known = list(dict.fromkeys([version, *stored.get(name, [])]))
            # Two more than can be chosen, for a pin that is on its way.
            old = [other for other in known[KEPT_VERSIONS + 2 :] if other not in pinned]
            for other in old:
                ModelStore(self._store).delete(other)
            stored[name] = [other for other in known if other not in old]
        context.put_json("stored", stored)

    def gauges(self, state: State) -> Iterator[Gauge]:
        if time := state.get_json("trained_until"):
            yield Gauge("trained_timestamp_seconds", {"site": state.key}, time)
