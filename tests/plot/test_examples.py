import re
import runpy
from functools import partialmethod
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import xarray as xr

import xr_mstp

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """Run an example from the command line in an empty folder, and give what it printed."""

    def example(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return example


def test_quickstart_without_a_folder_fits_synthetic_data(run, tmp_path):
    printed = run("quickstart.py")
    assert "synthetic, not observations" in printed
    summary = xr.load_dataset(tmp_path / "output" / "summary.nc")
    assert summary.attrs["synthetic"]
    rows = {line.split()[0]: line.split()[1:] for line in printed.splitlines() if line}
    assert rows["zone"] == ["units", *xr_mstp.karl_koss().abbrevs]
    assert set(summary["index"].values) < rows.keys()
    assert set(rows["converged"]) == {"yes"}
    assert sum(map(int, rows["cells"])) == summary["t_value"][0].count()
    assert plt.imread(tmp_path / "output" / "t_values.png").std() > 0


@pytest.mark.filterwarnings("ignore::xr_mstp.ConvergenceWarning")
def test_quickstart_fits_the_files_of_a_folder(run, tmp_path, west):
    (tmp_path / "files").mkdir()
    for name in west.data_vars:
        west[[name]].reset_coords(drop=True).to_netcdf(tmp_path / "files" / f"{name}.nc")
    assert "A. Maker 2020" in run("quickstart.py", "files", "--output", "a/b")
    summary = xr.load_dataset(tmp_path / "a" / "b" / "summary.nc")
    assert summary["trend"].count() == 2 * west["R95p"][0].count()


@pytest.mark.filterwarnings("ignore::xr_mstp.FitWarning")
@pytest.mark.parametrize(
    ("name", "zone", "figures"), [("us", "Northeast", 5), ("world", "C.North-America", 4)]
)
def test_a_papers_results_come_from_a_folder(run, tmp_path, monkeypatch, name, zone, figures):
    short = partialmethod(xr_mstp.MSTPAccessor.fit, chains=1, draws=20, warmup=10)
    monkeypatch.setattr(xr_mstp.MSTPAccessor, "fit", short)
    (tmp_path / "files").mkdir()
    ds = xr_mstp.simulate(1, indexes="R95p", years=range(1991, 2011)).reset_coords(drop=True)
    ds.to_netcdf(tmp_path / "files" / "synthetic.nc")
    run(f"{name}_trends.py", "files", "--output", "out")
    table = pd.read_csv(tmp_path / "out" / "regions.csv")
    assert zone in table["zone_name"].values
    assert table["n_cells"].sum() == ds["R95p"][0].count()
    assert (table["trend_lower"] < table["trend_upper"]).all()
    assert "synthetic" in (tmp_path / "out" / "methods.txt").read_text(encoding="utf-8")
    assert len(list((tmp_path / "out").glob("*.png"))) == figures


@pytest.mark.parametrize(
    "name", ["quickstart.py", "reproduce_paper.py", "us_trends.py", "world_trends.py"]
)
def test_a_missing_folder_gets_a_message(run, name, capsys):
    with pytest.raises(SystemExit):
        run(name, "nowhere")
    assert "nowhere" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::xr_mstp.FitWarning")
@pytest.mark.thorough
def test_the_quick_reproduction_writes_every_table_and_figure(run, tmp_path, ghcndex_folder):
    printed = run("reproduce_paper.py", ghcndex_folder, "--quick", "--output", tmp_path)
    assert {path.name[:7] for path in tmp_path.glob("figure*.png")} == {
        f"figure{number}" for number in range(1, 7)
    }
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert tables in printed
    assert "Donat et al. 2013" in tables
    assert "Do not quote" in tables
    assert len(list(tmp_path.glob("*.csv"))) == tables.count("\n## ")

    dic = pd.read_csv(tmp_path / "table3_models.csv", index_col=[0, 1]).loc["dic"]
    assert list(dic.columns) == ["S", "NE"]
    assert (dic.loc[["mgp", "mtp", "mstp"]].max() < dic.loc[["gp", "tp", "stp"]].min()).all()
    houston = pd.read_csv(tmp_path / "houston.csv", index_col=["index", "model"]).loc["R99p"]
    observed = xr_mstp.open_indexes(ghcndex_folder)["R99p"].sel(time="2017", lat=30, lon=265)
    assert houston["observed in 2017"].tolist() == pytest.approx([observed.item()] * 2)
    assert houston.loc["GP", "trend"] > houston.loc["MSTP", "trend"]


@pytest.mark.thorough
def test_an_event_is_attributed_on_synthetic_data(run, tmp_path):
    assert "synthetic, not observations" in run("event_attribution.py")
    table = pd.read_csv(tmp_path / "output" / "event.csv", index_col=0)
    assert (table["lower"] < table["estimate"]).all() and len(table) == 4
    periods = xr.load_dataset(tmp_path / "output" / "event.nc")["return_period"]
    assert periods.sel(lat=39, lon=-3) > 5 * periods.sel(lat=43, lon=-8)  # the storm's centre
    assert len(list((tmp_path / "output").glob("*.png"))) == 5


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_imports_the_package_itself(path):
    """The tests above have imported it already, so they would find `ds.mstp` either way."""
    assert re.search(r"^(import|from) xr_mstp\b", path.read_text(encoding="utf-8"), re.MULTILINE)
