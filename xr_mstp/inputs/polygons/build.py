"""Build ``karl_koss.json`` by dissolving the US states into the nine climate regions.

The states are the Census Bureau's, from the npm package us-atlas 3.0.1 (see LICENSE here)::

    npm pack us-atlas@3.0.1 && tar xf us-atlas-3.0.1.tgz
    python build.py package/states-10m.json

Nothing is simplified, because some cell centres lie within 0.013 degrees of a border.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import shapely

REGIONS = {
    "C": ("Central", "Illinois,Indiana,Kentucky,Missouri,Ohio,Tennessee,West Virginia"),
    "ENC": ("East North Central", "Iowa,Michigan,Minnesota,Wisconsin"),
    "NE": (
        "Northeast",
        "Connecticut,District of Columbia,Delaware,Maine,Maryland,Massachusetts,New Hampshire,"
        "New Jersey,New York,Pennsylvania,Rhode Island,Vermont",
    ),
    "NW": ("Northwest", "Idaho,Oregon,Washington"),
    "S": ("South", "Arkansas,Kansas,Louisiana,Mississippi,Oklahoma,Texas"),
    "SE": ("Southeast", "Alabama,Florida,Georgia,North Carolina,South Carolina,Virginia"),
    "SW": ("Southwest", "Arizona,Colorado,New Mexico,Utah"),
    "W": ("West", "California,Nevada"),
    "WNC": ("West North Central", "Montana,Nebraska,North Dakota,South Dakota,Wyoming"),
}
DECIMALS = 5  # about a metre; the source's own lattice is a hundred times coarser


def read_states(topology: dict[str, Any]) -> dict[str, list[shapely.Geometry]]:
    """Decode TopoJSON into each state's valid polygons, by name."""
    scale, shift = topology["transform"]["scale"], topology["transform"]["translate"]
    arcs = [(np.cumsum(arc, axis=0) * scale + shift).round(DECIMALS) for arc in topology["arcs"]]

    def polygon(rings: list[list[int]]) -> shapely.Geometry:
        shell, *holes = (
            np.concatenate([arcs[i] if i >= 0 else arcs[~i][::-1] for i in ring]) for ring in rings
        )
        return shapely.make_valid(shapely.Polygon(shell, holes))

    states = {}
    for state in topology["objects"]["states"]["geometries"]:
        parts = state["arcs"] if state["type"] == "MultiPolygon" else [state["arcs"]]
        states[state["properties"]["name"]] = [polygon(part) for part in parts]
    return states


def dissolve(parts: list[shapely.Geometry]) -> shapely.MultiPolygon:
    """Unite polygons, dropping the stray lines that repairing them leaves behind."""
    pieces = shapely.get_parts(shapely.union_all(parts))
    return shapely.MultiPolygon([piece for piece in pieces if piece.area > 0]).normalize()


def main(source: Path) -> None:
    """Write the regions as GeoJSON beside this script."""
    states = read_states(json.loads(source.read_text()))
    features = []
    for abbrev, (name, members) in REGIONS.items():
        region = dissolve([part for state in members.split(",") for part in states[state]])
        features.append(
            {
                "type": "Feature",
                "properties": {"abbrev": abbrev, "name": name},
                "geometry": shapely.geometry.mapping(region),
            }
        )
    text = json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"))
    Path(__file__).with_name("karl_koss.json").write_text(text + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
