"""What a saved fit holds, under which names. docs/saving.md describes the format."""

import dataclasses
import json
from typing import Any

import xarray as xr

from xr_mstp.inputs.covariate import Covariate
from xr_mstp.inputs.layout import Layout
from xr_mstp.inputs.zones import Zoning
from xr_mstp.model.settings import Settings
from xr_mstp.model.zone import Zone
from xr_mstp.results.record import Record
from xr_mstp.running.tasks import Outcome
from xr_mstp.sampler.posterior import Posterior, diagnosed

FORMAT_VERSION = 1


def to_tree(record: Record) -> xr.DataTree:
    """Everything that a computed fit holds, in the current format."""
    covariate = record.covariate and dataclasses.asdict(record.covariate)
    attrs = {
        "title": "A fit saved by xr_mstp; open it with xr_mstp.load",
        "xr_mstp_format": FORMAT_VERSION,
        "xr_mstp_version": record.version,
        "settings": json.dumps(record.settings.to_dict()),
        "covariate": json.dumps(covariate),
        "parameters": " ".join(diagnosed(record.settings.preset.layered)),
    }
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "layout": record.layout.to_dataset(),
        "zoning": record.zoning.to_dataset(),
    }
    for number, (key, outcome) in enumerate(zip(record.keys, record.outcomes, strict=True)):
        ds = xr.Dataset({"status": ("candidate", outcome.status)})
        scalars = {"member": key[0], "zone": key[1], "error": outcome.error}
        for part in filter(None, (outcome.zone, outcome.posterior)):
            for field in dataclasses.fields(part):
                if "dims" in field.metadata:
                    ds[field.name] = field.metadata["dims"], getattr(part, field.name)
                else:
                    scalars[field.name] = getattr(part, field.name)
        groups[f"outcome_{number}"] = ds.assign_attrs(outcome=json.dumps(scalars))
    return xr.DataTree.from_dict(groups)


def from_tree(tree: xr.DataTree) -> Record:
    """Rebuild a fit from a tree of this format or an earlier one."""
    layout = Layout.from_dataset(tree["layout"].to_dataset())
    zoning = Zoning.from_dataset(tree["zoning"].to_dataset())
    settings = Settings.from_dict(json.loads(tree.attrs["settings"]))
    covariate = None
    if known := json.loads(tree.attrs["covariate"]):
        covariate = Covariate(
            known["name"], known["units"], *map(tuple, (known["years"], known["values"]))
        )
    count = layout.n_members * len(zoning.labels)
    outcomes = tuple(_outcome(tree[f"outcome_{number}"].to_dataset()) for number in range(count))
    return Record(
        layout, zoning, settings, covariate, outcomes, version=tree.attrs["xr_mstp_version"]
    )


def _outcome(ds: xr.Dataset) -> Outcome:
    scalars = json.loads(ds.attrs["outcome"])
    if "n_splines" not in scalars:
        return Outcome(ds["status"].values, error=scalars["error"])
    return Outcome(ds["status"].values, _build(Zone, ds, scalars), _build(Posterior, ds, scalars))


def _build(kind: Any, ds: xr.Dataset, scalars: dict[str, Any]) -> Any:
    known = scalars | {str(name): variable.values for name, variable in ds.variables.items()}
    return kind(**{f.name: known[f.name] for f in dataclasses.fields(kind) if f.name in known})
