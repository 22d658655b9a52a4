"""How a fit shows itself, as text and in a notebook."""

from html import escape

import numpy as np

from xr_mstp.results.record import Record
from xr_mstp.running.tasks import Outcome

_HEADER = ("zone", "cells", "years", "factor", "R-hat", "ESS", "state")
_MOST_ROWS = 30


def _facts(record: Record) -> dict[str, str]:
    layout, s = record.layout, record.settings
    facts = {
        "model": f"{s.model}, preset {s.preset.name}",
        "indexes": ", ".join(layout.indexes),
        "sampling": f"{s.chains} chains of {s.draws} draws after {s.warmup}, seed {s.seed}",
    }
    if record.covariate:
        facts["covariate"] = record.covariate.name
    if "synthetic" in layout.attrs:
        facts["data"] = "synthetic"
    if record.lazy:
        facts["zones"] = ", ".join(record.zones)
        facts["state"] = "lazy: results are dask-backed, and fit.compute() brings it here"
    return facts


def _row(name: str, outcome: Outcome) -> tuple[str, ...]:
    zone, posterior = outcome.zone, outcome.posterior
    if zone is None or posterior is None:
        return name, "0", "", "", "", "", f"failed: {outcome.error}" if outcome.error else "no data"
    return (
        name,
        str(len(zone.lat)),
        f"{zone.years[0]}-{zone.years[-1]}",
        "dense" if posterior.neighbors is None else "vecchia",
        f"{np.nanmax(posterior.rhat):.3f}",
        f"{np.nanmin(posterior.ess):.0f}",
        "converged" if posterior.converged else "NOT CONVERGED",
    )


def _table(record: Record) -> list[tuple[str, ...]]:
    if record.lazy:
        return []
    rows = [
        _row(record.where(*key).removeprefix("zone "), outcome)
        for key, outcome in zip(record.keys, record.outcomes, strict=True)
        if key[1] in record.zones
    ]
    if len(rows) > _MOST_ROWS:
        rest = f"{len(rows) - _MOST_ROWS} more: see fit.diagnostics()"
        rows = [*rows[:_MOST_ROWS], ("...", "", "", "", "", "", rest)]
    return [_HEADER, *rows]


def text(record: Record) -> str:
    """The settings, and a line for each zone."""
    lines = ["<xr_mstp.Fit>", *(f"{key + ':':11}{value}" for key, value in _facts(record).items())]
    table = _table(record)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join(lines)


def html(record: Record) -> str:
    """The same as HTML; names from files stay plain text."""
    facts = "".join(f"<b>{key}</b>: {escape(value)}<br>" for key, value in _facts(record).items())
    rows = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for number, row in enumerate(_table(record))
        for tag in ["td" if number else "th"]
    )
    return f"<div><code>xr_mstp.Fit</code><p>{facts}</p><table>{rows}</table></div>"
