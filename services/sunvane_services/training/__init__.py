"""Training: fits a site's models on its archive, stores them, and announces their versions."""

from sunvane_services.training.fitting import Job
from sunvane_services.training.service import Trainer
from sunvane_services.training.worker import Worker

__all__ = ["Job", "Trainer", "Worker"]
