"""What the index records, and how it is kept. tests/product/test_in_a_browser.py looks at the page."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from made_products import made_product
from operating import Site, snapshot, with_plain_means

from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.pipeline.folder import OutputFolder
from l3proc.pipeline.index import update_index
from l3proc.pipeline.task import write_files
from l3proc.report import data_in
from l3proc.report import index as index_page

GRID = Grid.regular(30, (-60, 0, 0, 60))


def add(folder, *periods, name="map"):
    values = np.array([[30, 30], [36, np.nan]])
    fields = {"": values, "_error": values / 100, "_flag": np.array([[0, 0], [0, 2]])}
    for period in map(Period.parse, periods):
        write_files(made_product(GRID, period=period, fields=fields), folder / f"{name}_{period}", False)


def record_in(folder):
    return data_in((folder / "index.html").read_text())["record"]


def update(path):
    with (folder := OutputFolder(path)).locked():
        update_index(folder, [])


def test_runs_keep_every_periods_state_and_the_gaps(tmp_path, monkeypatch):
    def states():
        (series,) = record_in(site.l3)["series"]
        return {period: (state, links) for period, state, _, links in series["rows"]}, series["gaps"]

    with_plain_means(monkeypatch)
    site = Site(tmp_path).deliver("2015-01", "2015-04")
    site.run("--month", "2015-01")
    gaps, january = [[1, 2, "2015-02", "2015-03"]], ("published", ["map_2015-01"])
    assert states() == ({"2015-01": january, "2015-04": ("due", [])}, gaps)
    site.run("--month", "2015-04", "--set", "qc.coverage.fail_below=1.5", exit_code=3)
    assert states() == ({"2015-01": january, "2015-04": ("rejected", ["rejected/map_2015-04"])}, gaps)
    before = snapshot(site.l3)
    with monkeypatch.context() as patch:  # a run with nothing to do does not even parse the page
        patch.setattr("l3proc.pipeline.index.data_in", pytest.fail)
        site.run("--month", "2015-04", "--set", "qc.coverage.fail_below=1.5", exit_code=3)
    site.run("--month", "2015-01")
    site.run("--month", "1999-01", exit_code=4)
    assert snapshot(site.l3) == before


def test_figures_are_weighted_by_area_and_products_are_opened_once(tmp_path, monkeypatch):
    add(tmp_path, "2015-01")
    update(tmp_path)
    entry, north = (
        record_in(tmp_path)["products"]["map_2015-01"],
        np.sqrt(3) - 1,
    )  # over a southern cell's area
    assert entry["mean"] == pytest.approx((60 + 36 * north) / (2 + north))
    assert entry["error"] == pytest.approx(np.sqrt((2 * 0.3**2 + north * 0.36**2) / (2 + north)))
    assert entry["coverage"] == pytest.approx(100 * (2 + north) / (2 + 2 * north))
    assert entry["checks"]["noise"] == ["pass", 1.25, 0.5, 2]

    opened, read = [], index_page.read_product
    monkeypatch.setattr(index_page, "read_product", lambda path: opened.append(path.name) or read(path))
    add(tmp_path, "2015-02")
    update(tmp_path)
    (tmp_path / "map_2015-01.nc").unlink()
    update(tmp_path)
    assert opened == ["map_2015-02.nc"] and len(list(tmp_path.glob("index_maps/*"))) == 1


def test_each_name_and_length_is_a_series_with_its_own_gaps(tmp_path):
    add(tmp_path, "2015-05-04_2015-05-10", "2015-05-25_2015-05-31", "2015-11", "2016-01")
    add(tmp_path, "2015-11", name="a #b")
    (tmp_path / "map_2015-02-30_2015-02-31.nc").write_text("")
    (tmp_path / "map_2016-02.nc").write_text("")
    update(tmp_path)
    record = record_in(tmp_path)
    assert [(each["name"], each["length"], each["gaps"]) for each in record["series"]] == [
        ("a #b", "monthly", []),
        ("map", "7-day", [[1, 2, "2015-05-11", "2015-05-18"]]),
        ("map", "monthly", [[1, 1, "2015-12", "2015-12"]]),
    ]
    assert "a%20%23b_2015-11" in record["products"]
    assert "cannot be read" in record["products"]["map_2016-02"]["unreadable"]


def test_it_shows_a_product_of_the_first_release(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "release" / "1.0.0" / "out", tmp_path / "out")
    update(folder)
    entry = record_in(folder)["products"]["aquarius_sss_2015-05"]
    assert (
        entry["report"]
        and entry["verdict"] == "pass"
        and 33 < entry["mean"] < 38
        and len(entry["checks"]) > 5
    )


def test_a_damaged_index_is_made_again_and_a_users_page_is_left_alone(tmp_path, caplog):
    add(tmp_path, "2015-01")
    update(tmp_path)
    page, record = tmp_path / "index.html", record_in(tmp_path)
    whole = page.read_text()
    for damaged in ("", whole[:-200], whole.replace('"samples":9000', '"samples":1')):
        page.write_text(damaged)
        update(tmp_path)
        assert record_in(tmp_path) == record and "</html>" in page.read_text()
    shutil.rmtree(tmp_path / "index_maps")
    update(tmp_path)
    assert len(list(tmp_path.glob("index_maps/*"))) == 1
    page.write_text("<h1>Mine</h1>")
    update(tmp_path)
    update(tmp_path)
    assert page.read_text() == "<h1>Mine</h1>" and caplog.text.count("is not l3proc's") == 1


def test_a_failed_write_leaves_the_last_index_and_only_warns(tmp_path, monkeypatch, caplog):
    def full(path):
        raise OSError(28, "No space left on device")

    add(tmp_path, "2015-01", "2015-02")
    update(tmp_path)
    before = (tmp_path / "index.html").read_text()
    (tmp_path / "map_2015-02.nc").unlink()
    monkeypatch.setattr("l3proc.core.files.flush", full)
    update(tmp_path)
    assert (tmp_path / "index.html").read_text() == before and "not up to date: No space" in caplog.text
    assert not list(tmp_path.rglob("*.draft"))
