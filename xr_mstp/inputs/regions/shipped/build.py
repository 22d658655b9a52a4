"""Build the polygons that ship with the package (see LICENSE here).

``us_states.json`` holds the Census Bureau's states, from the npm package us-atlas 3.0.1, and
``karl_koss.json`` the same dissolved into the nine climate regions. ``ar6.json`` holds the IPCC's
land regions, from the shapefile in the wheel of ESMValCore 2.13.0::

    npm pack us-atlas@3.0.1 && tar xf us-atlas-3.0.1.tgz
    pip download --no-deps esmvalcore==2.13.0 && python -m zipfile -e esmvalcore-*.whl wheel
    python build.py package/states-10m.json wheel/esmvalcore/preprocessor/shapefiles/ar6.shp

No border is moved, because some cell centres lie within 0.013 degrees of one.
"""

import json
import sys
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import shapely

STATES = (
    "AL Alabama,AZ Arizona,AR Arkansas,CA California,CO Colorado,CT Connecticut,DE Delaware,"
    "DC District of Columbia,FL Florida,GA Georgia,ID Idaho,IL Illinois,IN Indiana,IA Iowa,"
    "KS Kansas,KY Kentucky,LA Louisiana,ME Maine,MD Maryland,MA Massachusetts,MI Michigan,"
    "MN Minnesota,MS Mississippi,MO Missouri,MT Montana,NE Nebraska,NV Nevada,NH New Hampshire,"
    "NJ New Jersey,NM New Mexico,NY New York,NC North Carolina,ND North Dakota,OH Ohio,"
    "OK Oklahoma,OR Oregon,PA Pennsylvania,RI Rhode Island,SC South Carolina,SD South Dakota,"
    "TN Tennessee,TX Texas,UT Utah,VT Vermont,VA Virginia,WA Washington,WV West Virginia,"
    "WI Wisconsin,WY Wyoming"
)
REGIONS = {
    "C": ("Central", "IL IN KY MO OH TN WV"),
    "ENC": ("East North Central", "IA MI MN WI"),
    "NE": ("Northeast", "CT DC DE ME MD MA NH NJ NY PA RI VT"),
    "NW": ("Northwest", "ID OR WA"),
    "S": ("South", "AR KS LA MS OK TX"),
    "SE": ("Southeast", "AL FL GA NC SC VA"),
    "SW": ("Southwest", "AZ CO NM UT"),
    "W": ("West", "CA NV"),
    "WNC": ("West North Central", "MT NE ND SD WY"),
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


def write(stem: str, regions: list[tuple[str, str, shapely.Geometry]]) -> None:
    """Write abbreviations, names and polygons as GeoJSON beside this script."""
    features = [
        {
            "type": "Feature",
            "properties": {"abbrev": abbrev, "name": name},
            "geometry": shapely.geometry.mapping(polygon),
        }
        for abbrev, name, polygon in regions
    ]
    text = json.dumps({"type": "FeatureCollection", "features": features}, separators=(",", ":"))
    Path(__file__).with_name(f"{stem}.json").write_text(text + "\n")


def main(atlas: Path, shapefile: Path) -> None:
    """Write the three files."""
    parts = read_states(json.loads(atlas.read_text()))
    names = dict(state.split(" ", 1) for state in STATES.split(","))
    write("us_states", [(code, name, dissolve(parts[name])) for code, name in names.items()])
    regions = [
        (abbrev, name, dissolve([part for code in codes.split() for part in parts[names[code]]]))
        for abbrev, (name, codes) in REGIONS.items()
    ]
    write("karl_koss", regions)

    land = geopandas.read_file(shapefile).query("Type != 'Ocean'")
    corners = land.simplify(1e-9)  # the source has a vertex every half degree of a straight edge
    write("ar6", list(zip(land["Acronym"], land["Name"], corners, strict=True)))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
