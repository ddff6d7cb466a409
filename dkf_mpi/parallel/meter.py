"""One rank's account of its time and traffic."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

#: These are timed, but a step's time and traffic leave them out.
STORAGE_PHASES = ("output", "checkpoint")


@dataclass
class Meter:
    phases: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    waiting: float = 0.0  # part of the phases, not an extra one
    messages: int = 0
    bytes: int = 0
    collectives: int = 0

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time in an inner phase counts there alone."""
        start = time.perf_counter()
        counted = sum(self.phases.values())
        traffic = self.waiting, self.messages, self.bytes, self.collectives
        yield
        inner = sum(self.phases.values()) - counted
        self.phases[name] += time.perf_counter() - start - inner
        if name in STORAGE_PHASES:
            self.waiting, self.messages, self.bytes, self.collectives = traffic

    @contextmanager
    def wait(self, collectives: int = 0) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.waiting += time.perf_counter() - start
        self.collectives += collectives
