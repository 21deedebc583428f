"""Validation events played through the runtime's own sampler and context, to fit the spread on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edge_runtime.arrays import Indices, Matrix
from edge_runtime.context.history import HistorySettings
from edge_runtime.context.recent import EVENT, Recent
from edge_runtime.context.tracker import ContextTracker
from edge_runtime.context.training_range import TrainingRange
from edge_runtime.posterior.basis import Basis
from edge_runtime.posterior.flow import BalancedDraws
from edge_runtime.posterior.sampler import Observation, Sampler
from edge_runtime.posterior.spread import Spread, event_features, variance_terms
from edge_runtime.settings import Settings
from training.examples import random_live
from training.source import Source
from training.spread_fit import Errors, fit_spread

MOST_EVENTS = 6000  # in one rehearsal's context
SAMPLED_EVENTS = 3000  # over all rehearsals
VALUES = 512  # scored in each sampled event
OUTAGE_EVENTS = 12  # how long one set of sensors stays out
RANGE_MARGIN = 2.0  # in energy
SETTINGS = Settings(history=HistorySettings(weighting="recency", half_life_seconds=100))


@dataclass(frozen=True)
class Rehearsal:
    """One way of playing the validation runs.

    On site a reading may have no past, a past in other regimes, or a long one in its own. So runs are
    played "alone", "mixed" at random, or "sorted" by strength. None of these needs a regime label.
    """

    order: str
    amplitude: float = 1.0
    outages: bool = False


IN_RANGE = (Rehearsal("alone"), Rehearsal("sorted"), Rehearsal("mixed"), Rehearsal("sorted", outages=True))
# The reference also serves far outside the training range.
ANY_RANGE = (
    *IN_RANGE,
    Rehearsal("mixed", 0.1),
    Rehearsal("sorted", 3.0),
    Rehearsal("alone", 10.0),
    Rehearsal("mixed", 10.0, outages=True),
    Rehearsal("sorted", 50.0),
)


@dataclass(frozen=True)
class Calibrator:
    """`truth` holds the validation events' values at the rows of `basis`, in physical units."""

    source: Source
    sampler: Sampler
    basis: Basis
    truth: Matrix
    seed: int

    def spread(self, *, learnt: bool) -> Spread:
        """The spread for the network's posterior or, without `learnt`, for the reference's."""
        generator = np.random.default_rng([self.seed, learnt])
        errors = self._errors(IN_RANGE if learnt else ANY_RANGE, learnt, generator)
        return fit_spread(errors, len(self.source.pod.scales), generator)

    def training_range(self) -> TrainingRange:
        """The band energies seen in the snapshots, each run played alone, widened by a margin."""
        generator = np.random.default_rng(self.seed)
        seen = []
        for events in self.source.runs(np.ones(len(self.source.run), bool)):
            recent = Recent.empty()
            for time, observation in enumerate(self._observe(events, Rehearsal("alone"), generator)):
                recent = recent.after(time, observation.energies(), recent.curves)
                seen.append(recent.energies)
        low = np.min(seen, axis=0) / RANGE_MARGIN
        low[EVENT] = 0
        return TrainingRange(low, np.max(seen, axis=0) * RANGE_MARGIN)

    def _errors(
        self, rehearsals: Sequence[Rehearsal], learnt: bool, generator: np.random.Generator
    ) -> Errors:
        source = self.source
        draws = BalancedDraws(SETTINGS.sample_count, len(source.pod.variances))
        place = np.cumsum(source.validation) - 1
        share = SAMPLED_EVENTS / len(rehearsals) / min(len(self.truth), MOST_EVENTS)
        features, runs, values = [], [], []
        for rehearsal in rehearsals:
            for events in self._streams(rehearsal.order, generator):
                tracker = ContextTracker(source.sensors.spread(), SETTINGS)
                observations = self._observe(events, rehearsal, generator)
                for time, (event, observation) in enumerate(zip(events, observations, strict=True)):
                    alpha = tracker.add(time, observation).transport_to
                    if generator.random() >= share:
                        continue
                    posterior = self.sampler.sample(
                        observation, draws(generator), alpha, learnt=learnt, centred=True
                    )
                    rows = generator.permutation(len(self.basis))[:VALUES]
                    basis = self.basis[rows]
                    mean, terms = variance_terms(basis, posterior)
                    truth = basis.mean + rehearsal.amplitude * (self.truth[place[event], rows] - basis.mean)
                    values.append(
                        (np.full(len(rows), len(runs)), basis.channel, terms, (truth - mean) / basis.scale)
                    )
                    features.append(event_features(posterior, tracker.recent, source.pod.variances))
                    runs.append(source.run[event])
        return Errors(np.array(features), np.array(runs), *map(np.concatenate, zip(*values, strict=True)))

    def _streams(self, order: str, generator: np.random.Generator) -> list[Indices]:
        """Validation events in the order of play, one array for each fresh context."""
        runs = self.source.runs(self.source.validation)
        runs = [runs[index] for index in generator.permutation(len(runs))]
        kept = min(1.0, MOST_EVENTS / len(self.truth))
        runs = [events[: int(np.ceil(kept * len(events)))] for events in runs]
        if order == "sorted":
            standard = self.source.deviations / self.source.sensors.spread()
            runs.sort(key=lambda events: np.square(standard[events]).mean(), reverse=generator.random() < 0.5)
        return runs if order == "alone" else [np.concatenate(runs)]

    def _observe(
        self, events: Indices, rehearsal: Rehearsal, generator: np.random.Generator
    ) -> Iterator[Observation]:
        sensors = self.source.sensors
        live = np.ones(len(sensors.noise), bool)
        for count, event in enumerate(events):
            if rehearsal.outages and count % OUTAGE_EVENTS == 0:
                live = random_live(len(live), generator)
            signal = rehearsal.amplitude * (self.source.clean[event] - sensors.offset)
            yield self.sampler.observe(sensors.offset + signal + generator.normal(0, sensors.noise), live)
