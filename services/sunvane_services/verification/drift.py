"""Passes each site's inbox to its `DriftMonitor`, and exports the evidence as metrics."""

from collections.abc import Iterator

from sunvane.config import Config
from sunvane.messages import INPUT, Envelope, topics
from sunvane.messages.context import Context
from sunvane.messages.state import State
from sunvane.streams.log import Record
from sunvane.streams.service import Gauge, Service
from sunvane.verification.drift.evidence import FAULTS
from sunvane.verification.drift.monitor import DriftMonitor, DriftProgress, threshold


class DriftWatcher(Service):
    group = "drift"
    topics = (topics.INPUTS,)

    def __init__(self, config: Config) -> None:
        self._config = config

    def handle(self, record: Record, context: Context) -> bool:
        if context.key not in self._config.sites:
            return True
        envelope = Envelope.model_validate_json(record.value)
        if envelope.type in ("readings", "weather", "tick"):
            monitor = DriftMonitor(self._config, context)
            if monitor.uses(envelope.of):
                monitor.handle(INPUT.validate_json(record.value))
        return True

    def gauges(self, state: State) -> Iterator[Gauge]:
        for source, detector in DriftProgress.of(state).watches.items():
            if source not in self._config.nwp:
                continue
            labels, finding = {"site": state.key, "source": source}, detector.finding()
            strengths = detector.strengths(threshold(self._config, self._config.sites[state.key]))
            for cause in dict.fromkeys(fault.cause for fault in FAULTS):
                of_cause = (strengths[n] for n, fault in enumerate(FAULTS) if fault.cause == cause)
                yield Gauge("drift_evidence", {**labels, "cause": cause}, max(of_cause))
            yield Gauge("drift_size", labels, finding.size if finding else 0)
