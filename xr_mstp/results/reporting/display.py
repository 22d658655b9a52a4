"""How a fit shows itself, as text and in a notebook."""

import re
from collections.abc import Callable
from dataclasses import replace
from html import escape

import numpy as np
import xarray as xr

from xr_mstp.inputs.units import is_percent
from xr_mstp.results.core.contents import ASSOCIATION, Contents
from xr_mstp.results.trends.regional import RegionalMethods
from xr_mstp.running.tasks import Outcome

_MEASURES = {"all": ("R-hat", "ESS"), "trends": ("MC error", "of SDs")}
_MOST_ROWS = 50
_WIDTH = 100
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # for MathJax 2 and 3

Table = list[tuple[str, ...]]


def _about(contents: Contents) -> dict[str, str]:
    facts = {"indexes": ", ".join(contents.layout.indexes)}
    if contents.covariate:
        own = ", each member's own" * contents.covariate.by_member
        facts["covariate"] = contents.covariate.name + own
    if contents.controls:
        facts["controls"] = ", ".join(each.name for each in contents.controls)
    if contents.pool:
        facts["pooled"] = f"{len(contents.pool.labels)} runs along {contents.pool.dim}"
    if "synthetic" in contents.layout.attrs:
        facts["data"] = "synthetic"
    if contents.lazy:
        facts["zones"] = ", ".join(contents.zones)
        facts["state"] = "lazy: results are dask-backed, and fit.compute() brings it here"
    return facts


def _sampler(contents: Contents) -> dict[str, str]:
    s = contents.settings
    more = ", doubled as needed," if s.doublings else ""
    chains = f"{s.chains} chain{'s' * (s.chains > 1)}"
    draws = f"{s.draws} draws{more} after a warm-up of {s.warmup}"
    return {
        "model": f"{s.model}, preset {s.preset.name}",
        "sampling": f"{chains} of {draws}, seed {s.seed}",
    }


def _trends(contents: Contents) -> tuple[str, Table, str]:
    """A heading, the zones' trends in as many indexes as a line holds, and a footnote."""
    if contents.lazy:
        return "", [], ""
    member, count = contents.layout.member_label(0), len(contents.zoning.labels)
    contents = replace(
        contents,
        layout=replace(contents.layout, extra_sizes={}),
        outcomes=contents.outcomes[:count],
    )
    if all(outcome.posterior is None for outcome in contents.outcomes):
        return "", [], ""
    found = RegionalMethods(contents).zone_trend()
    found = found.isel(zone=found["n_cells"].values > 0)
    shown = found.isel(zone=slice(_MOST_ROWS))
    marks = np.where(shown["converged"], "", " (!)")
    columns = [("zone", "", *map(str.__add__, shown["zone"].values, marks))]
    for name, units in zip(contents.layout.indexes, contents.layout.units, strict=True):
        units = "percentage points" if is_percent(units) else units
        column = (name, units, *_numbers(shown.sel(index=name)))
        if len(columns) > 1 and sum(max(map(len, c)) + 2 for c in [*columns, column]) > _WIDTH:
            break
        columns.append(column)

    per = contents.covariate.unit if contents.covariate else "decade"
    heading = f"Zone trends per {per}, {found['trend'].attrs['period']}" + (
        member and f" ({member})"
    )
    note = "* The 95% interval excludes 0." + " (!) Not converged." * bool(any(marks))
    cut = len(columns) <= found.sizes["index"] or found.sizes["zone"] > _MOST_ROWS or member
    note += f" fit.zone_trend() has {'the rest, and ' * bool(cut)}the intervals."
    note += f"\n{ASSOCIATION}" * bool(contents.covariate or contents.controls)
    return heading, list(zip(*columns, strict=True)), note


def _numbers(found: xr.Dataset) -> list[str]:
    """One index's trends, to two digits of their typical SD."""
    trends, sds = found["trend"].values, found["trend_sd"].values
    sds = sds[sds > 0]
    digits = max(0, 1 - int(np.floor(np.log10(np.median(sds))))) if sds.size else 2
    stars = np.where(found["trend_lower"] * found["trend_upper"] > 0, "*", " ")
    return [
        "" if np.isnan(trend) else f"{trend:+z.{digits}f}{star}"
        for trend, star in zip(trends, stars, strict=True)
    ]


def _row(name: str, outcome: Outcome) -> tuple[str, ...]:
    zone, posterior = outcome.zone, outcome.posterior
    if zone is None or posterior is None:
        return name, "0", "", "", "", "", f"failed: {outcome.error}" if outcome.error else "no data"
    measures = f"{np.nanmax(posterior.rhat):.3f}", f"{np.nanmin(posterior.ess):.0f}"
    if posterior.converge == "trends":
        measures = f"{posterior.errors.trend:.3f}", f"{posterior.errors.sd:.1%}"
    return (
        name,
        str(len(zone.lat)),
        f"{zone.years[0]}-{zone.years[-1]}",
        "dense" if posterior.neighbors is None else "vecchia",
        *measures,
        "converged" if posterior.converged else "NOT CONVERGED",
    )


def _chains(contents: Contents) -> Table:
    if contents.lazy:
        return []
    header = "zone", "cells", "years", "factor", *_MEASURES[contents.settings.converge], "state"
    rows = [
        _row(contents.where(*key).removeprefix("zone "), outcome)
        for key, outcome in zip(contents.keys, contents.outcomes, strict=True)
        if key[1] in contents.zones
    ]
    if len(rows) > _MOST_ROWS:
        rest = f"{len(rows) - _MOST_ROWS} more: see fit.diagnostics()"
        rows = [*rows[:_MOST_ROWS], ("...", "", "", "", "", "", rest)]
    return [header, *rows]


def text(contents: Contents) -> str:
    """The zones' trends, and then the settings and a line for each zone's chains."""

    def facts(pairs: dict[str, str]) -> list[str]:
        return [f"{key + ':':11}{value}" for key, value in pairs.items()]

    def lines(table: Table, justify: Callable[[str, int], str]) -> list[str]:
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return [
            "  ".join([first.ljust(widths[0]), *map(justify, rest, widths[1:])]).rstrip()
            for first, *rest in table
        ]

    heading, table, note = _trends(contents)
    trends = ["", heading, *lines(table, str.rjust), note, ""] if table else []
    details = [*facts(_sampler(contents)), *lines(_chains(contents), str.ljust)]
    return "\n".join(["<xr_mstp.Fit>", *facts(_about(contents)), *trends, *details])


def html(contents: Contents) -> str:
    """The same as HTML; names from files stay plain text."""

    def facts(pairs: dict[str, str]) -> str:
        return "<p>" + "<br>".join(f"<b>{k}</b>: {_literal(v)}" for k, v in pairs.items()) + "</p>"

    def rows(table: Table) -> str:
        cells = (
            "".join(f"<{tag}>{_literal(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(table)
            for tag in ["td" if number else "th"]
        )
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in cells) + "</table>"

    heading, table, note = _trends(contents)
    trends = f"<p>{_literal(heading)}</p>{rows(table)}<p>{_literal(note)}</p>" if table else ""
    details = facts(_sampler(contents)) + rows(_chains(contents))
    body = f"<code>xr_mstp.Fit</code>{facts(_about(contents))}{trends}{details}"
    return f'<div class="{_NO_MATHEMATICS}">{body}</div>'


def _literal(text: str) -> str:
    """Escape `text`. Where the classes are ignored, a delimiter in its own tag has no partner."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", escape(text))
