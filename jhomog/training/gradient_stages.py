"""The stages of the recipe `paper`. Their optimizers are imported on first use: optax and jaxopt load slowly."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.pinn.optimizers import Plan
from jhomog.training.guide import Readings
from jhomog.training.setup import TrainingSetup
from jhomog.training.stages import DeviceStage


@dataclass(frozen=True)
class AdamStage(DeviceStage):
    epochs: int
    batch_size: int
    rate: Any
    refresh: int
    optimizer: Any
    weights: tuple[float, float] | None
    hold: int
    label = "Adam"

    def plan(self, setup: TrainingSetup, readings: Readings) -> Plan:
        from jhomog.pinn.optimizers.adam import Adam, Schedule, batches_per_epoch

        samples = setup.training.samples(readings)
        block = max(1, self.refresh // batches_per_epoch(samples, self.batch_size))
        optimizer, rate = (_scheduled(self.rate), 0.0) if callable(self.rate) else (self.optimizer, self.rate)
        weights = None if self.weights is None else np.array(self.weights)
        schedule = Schedule(samples, rate, np.int32(self.epochs), np.int32(block), np.int32(self.hold), weights)
        return Plan(Adam(setup.training.loss, self.batch_size, optimizer), schedule, -(-self.epochs // block))


@functools.lru_cache(16)
def _scheduled(schedule: Any) -> Any:
    """Return the same optimizer for the same schedule each time, so that it compiles once."""
    import optax

    return optax.adam(schedule)


@dataclass(frozen=True)
class LBFGSStage(DeviceStage):
    steps: int
    label = "L-BFGS"

    def plan(self, setup: TrainingSetup, readings: Readings) -> Plan:
        from jhomog.pinn.optimizers.lbfgs import LBFGS, PIECE, Search

        search = Search(setup.training.samples(readings), np.int32(self.steps))
        return Plan(LBFGS(setup.training.loss), search, -(-self.steps // PIECE))
