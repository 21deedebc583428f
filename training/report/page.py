"""The report: one HTML file that needs no other, no network and no script."""

from collections import Counter
from collections.abc import Iterator
from importlib.metadata import version

import numpy as np

from edge_runtime.arrays import Mask, Vector
from edge_runtime.bundle import Model
from training.report import charts, wording
from training.report.findings import Findings
from training.report.fitness import FEWEST_EVENTS, Fitness, resampled
from training.report.maps import Shape
from training.report.markup import Html, document, image, table, tag
from training.scores import COUNT, ERROR_SQUARED, Scores, coverage, relative_error

COLUMNS = {"nrmse": ".2%", "ncrps": ".2%", "ace": ".3f", "sce": "+.3f", "coverage_90": ".1%"}
MOST_CURVES = 23
SIMULATED = (
    "The readings were made from the truth plus the stated noise. So this tests the model against the "
    "source of the truth, and cannot show that an FE model matches the real structure. "
)
SCOPE = (
    "The verdict holds for loads like the test's. An interval is for one value at one instant, and says "
    "nothing of extremes or of damage."
)


def page(name: str, findings: Findings, fitness: Fitness, simulated: bool, inputs: dict[str, str]) -> bytes:
    """`inputs` are the files and settings of the evaluation, by label."""
    verdict = tag(
        "section",
        tag("h2", wording.HEADLINES[fitness.verdict]),
        tag("ul", *(tag("li", reason) for reason in wording.reasons(fitness))),
        _note(SIMULATED * simulated + SCOPE),
        id="verdict",
        class_=fitness.verdict,
    )
    parts = {
        "Criteria": _criteria(findings, fitness),
        "Scores": _scores(findings),
        "Probes": _probes(findings),
        "Coverage": _coverage(findings),
        "Maps": _maps(findings),
        "Modes": _modes(findings.bundle.model),
        "Model": _facts(findings, inputs),
    }
    with charts.style():
        sections = [
            tag("section", tag("h2", title), *content, id=title.lower())
            for title, part in parts.items()
            if (content := list(part))
        ]
    return document(f"{name}, tested on {findings.truth.path.name}", verdict, *sections)


def _note(*text: str) -> Html:
    return tag("p", *text, class_="note")


def _shown(value: float, style: str) -> str:
    return format(value, style) if np.isfinite(value) else "n/a"


def _criteria(findings: Findings, fitness: Fitness) -> Iterator[Html]:
    yield _note(
        f"{len(findings.run):,} test events, worth about {findings.independent:,.0f} independent ones. Each "
        "figure has a 90% interval, from resampling runs of events. A criterion is met if all of that "
        "interval is within its limit, and missed if none is."
    )
    rows = (
        [
            wording.CRITERIA[c.name][0],
            wording.requirement(c),
            c.subject,
            wording.figure(c, c.value),
            tag("small", f"{wording.figure(c, c.low)} to {wording.figure(c, c.high)}"),
            tag("b", c.outcome, class_=c.outcome),
        ]
        for c in fitness.criteria
    )
    yield table(["Criterion", "Limit", "Worst at", "Measured", "Interval", "Outcome"], rows)


def _scores(findings: Findings) -> Iterator[Html]:
    def cells(scores: dict[str, Scores]) -> Iterator[Html]:
        for column, style in COLUMNS.items():
            ours, theirs = (_shown(getattr(each, column), style) for each in scores.values())
            yield tag("span", ours, " ", tag("small", f"({theirs})", class_="reference"))

    result = findings.evaluation
    yield _note(
        f"At {findings.values:,} field values that have no sensor. In brackets is the ",
        tag("span", "Gaussian reference", class_="reference"),
        ", the linear estimate from the same readings. NRMSE is the error, and nCRPS the score of the whole "
        "distribution, over the truth's RMS. ACE and SCE are the absolute and signed gaps between true and "
        "stated coverage; negative means too narrow.",
    )
    rows = [[channel, *cells(result.scores(channel))] for channel in result.channels]
    mean = [[tag("strong", "Mean"), *cells(result.scores())]] if len(rows) > 1 else []
    yield table(["Channel", "NRMSE", "nCRPS", "ACE", "SCE", "90% covers"], rows + mean)


def _probes(findings: Findings) -> Iterator[Html]:
    manifest = findings.bundle.manifest
    rows = [
        [
            probe.name,
            f"{np.sqrt(sums[ERROR_SQUARED] / sums[COUNT]):.3g} {manifest.unit_of(probe)}",
            _shown(float(relative_error(sums)), ".2%"),
            f"{coverage(sums)[-1]:.1%}",
        ]
        for probe, sums in zip(manifest.probes, findings.probes.sum(axis=0), strict=True)
    ]
    if rows:
        yield table(["Probe", "RMS error", "NRMSE", "90% covers"], rows)


def _coverage(findings: Findings) -> Iterator[Html]:
    def curve(name: str, chosen: Mask) -> Html:
        result, events = findings.evaluation, int(chosen.sum())
        sums, scores = resampled(result.model[chosen], findings.run[chosen]), Scores.of(result.model[chosen])
        figure = charts.coverage_curve(sums, result.reference[chosen].sum(axis=0))
        detail = "too few to judge" if events < FEWEST_EVENTS else f"90% covers {scores.coverage_90:.1%}"
        caption = tag("figcaption", tag("strong", name), tag("small", f"{events:,} events; {detail}"))
        return tag("figure", caption, image(charts.svg(figure), f"Coverage curve: {name}"))

    yield _note(
        "How often the truth lies in an interval, against how often it should: the ",
        tag("strong", "model", class_="model"),
        ", with a band for the test's uncertainty, and the ",
        tag("strong", "Gaussian reference", class_="reference"),
        ", dashed. Below the diagonal, intervals are too narrow.",
        "" if findings.regimes else " The truth names no regimes, so the events are split by their strength.",
        f" Only the {MOST_CURVES} largest regimes are drawn." * (len(findings.regimes) > MOST_CURVES),
    )
    groups = [("All events", np.ones(len(findings.run), bool))]
    groups += sorted(findings.regimes.items(), key=lambda regime: -regime[1].sum())[:MOST_CURVES]
    groups += [] if findings.regimes else findings.by_strength().items()
    yield tag("div", *(curve(name, chosen) for name, chosen in groups), class_="curves")


def _maps(findings: Findings) -> Iterator[Html]:
    if findings.maps is None:
        return
    model, manifest = findings.bundle.model, findings.bundle.manifest
    shape, sensors = Shape(model.coords, model.mesh), np.unique([sensor.point for sensor in manifest.sensors])
    yield _note(
        f"From {findings.maps.events:,} events. Where the model knows its own error, the error and the "
        "standard deviation look alike. Markers show the sensors of all channels.",
        " The structure is seen from two opposite sides." * (len(shape.views) > 1),
        " The snapshots had no coordinates, so the points are in file order." * (shape.dimensions == 0),
    )
    for name in findings.evaluation.channels:
        channel = manifest.channels.index(name)
        maps, unit = findings.maps.of(channel), manifest.units[channel]
        caption = tag("strong", f"{name} [{unit}]" if unit else name), " ", _worst(model, maps[0], unit)
        picture = image(charts.svg(shape.draw(maps, sensors)), f"Error, spread and coverage of {name}")
        yield tag("figure", tag("figcaption", *caption), picture)


def _worst(model: Model, error: Vector, unit: str) -> Html:
    point = int(np.nanargmax(error))
    name = f" {model.point_names[point]}" if len(model.point_names) else ""
    place = f" ({', '.join(f'{x:.4g}' for x in model.coords[point])})" if model.coords.shape[1] else ""
    return tag("small", f"Largest RMS error: {error[point]:.3g} {unit} at point {point}{name}{place}")


def _modes(model: Model) -> Iterator[Html]:
    pod = model.pod
    lost = pod.truncation.sum() / (pod.variances.sum() + pod.truncation.sum())
    share = f"{100 * lost:.2g}%" if lost >= 1e-5 else "under 0.001%"
    yield _note(
        f"The POD keeps {len(pod.variances)} modes, which leave out {share} of the training "
        "variance. No sensor can recover that part; the intervals allow for it."
    )
    yield image(charts.svg(charts.spectrum(pod)), "The POD spectrum")


def _facts(findings: Findings, inputs: dict[str, str]) -> Iterator[Html]:
    manifest = findings.bundle.manifest
    flags = Counter(flag for flags in findings.evaluation.flags for flag in flags)
    facts = {
        "Bundle id": findings.bundle.id,
        "Size": f"{len(manifest.sensors)} sensors, {manifest.points:,} points",
        "Mean from": "the network" if manifest.use_network else "the reference: the network was no better",
        **{key.replace("_", " ").capitalize(): str(value) for key, value in manifest.provenance.items()},
        **inputs,
        "Readings refused": f"{findings.readings - len(findings.run)} of {findings.readings}",
        "Events flagged": ", ".join(f"{flag} {count}" for flag, count in flags.items()) or "none",
        "Evaluated by": f"morf-ast {version('morf-ast')}",
    }
    yield table([], facts.items())
