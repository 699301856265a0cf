"""The report and the index, opened from a plain folder in headless Chromium."""

import shutil
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote, urlparse

import numpy as np
import pytest
from browser import Browser
from made_products import CHECKS, CURVE, made_offsets, made_product

from l3proc.checks import judge
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.core.quantity import Quantity
from l3proc.pipeline.folder import OutputFolder
from l3proc.pipeline.index import update_index
from l3proc.pipeline.task import write_files
from l3proc.product import Contribution, Provenance
from l3proc.report.page import write_report

pytestmark = pytest.mark.system
TEXT = "</script><marquee onstart='x'>\"&amp; <!-- 海"
PACIFIC = Grid.regular(2, (170, -170, 0, 10))


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def sloping(grid, rise=0.0, **changes):
    """Each cell's value tells its place."""
    lon, lat = grid.mesh()
    fields = {"": rise + lat + lon / 1000, "_error": 0 * lat + 0.025, "_days": 0 * lat + 7}
    return made_product(grid, fields=fields | {"_flag": np.full(grid.shape, 4)}, **changes)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """January, February and a rejected May, with awkward text wherever a user can put it."""
    folder = OutputFolder(tmp_path_factory.mktemp("out"))
    folder.rejected.mkdir()
    for month, home in ((1, folder.root), (2, folder.root), (5, folder.rejected)):
        product = sloping(
            PACIFIC,
            10 * month,
            period=Period.month(f"2015-{month}"),
            quantity=Quantity("x", "<i>", TEXT),
            provenance=Provenance(attributes={"title": TEXT}),
            checks=[*CHECKS, judge("held_out", month, TEXT, (None, 1.5), (None, 3), (CURVE,))],
        )
        write_files(product, home / f"a #b_{product.period}", report=False)
        write_report(product, home / f"a #b_{product.period}.html")
    with folder.locked():
        update_index(folder, [])
    return folder.root


def test_the_report_gives_a_cells_value_and_error(browser, out):
    browser.open(out / "a #b_2015-01.html")
    assert browser.texts("h1") == [TEXT]
    for field, text in (("", "17.185 ± 0.025 <i>"), ("_days", "7 days"), ("_flag", "order reduced")):
        browser.point(f"[data-field='{field}'] .map", 0.75, 0.3)
        assert browser.wait_for("#tip", text) == f"{text}\n7°N, 175°W"
    assert "hold only the prior" in browser.texts(".note")[0]
    assert [text for text in browser.texts("article:has(path.dots) h3") if "held_out" in text]
    assert browser.complaints() == []


def test_a_calibrated_and_merged_report_of_the_arctic(browser, tmp_path):
    product = sloping(Grid.regular(10, (-180, 180, 60, 90)))
    more = {"_calibration": product.fields["_error"] - 0.2, "_offset_smos": product.fields["_error"]}
    missions = [
        Contribution("aquarius", 10, 0.25, "aquarius", None, None, None, None),
        Contribution("smos", 30, 0.75, "aquarius", 0.1, "2015-05", None, None),
    ]
    write_report(replace(product, fields=product.fields | more, missions=missions), tmp_path / "arctic.html")
    browser.open(tmp_path / "arctic.html")
    # The outer edge, at 60 N, is 1/1.12 of the half width; 75 N lies at tan 7.5 / tan 15 of that.
    radius, angle = 0.5 / 1.12 * np.tan(np.radians(7.5)) / np.tan(np.radians(15)), np.radians(125)
    browser.point(".map", 0.5 + radius * np.sin(angle), 0.5 + radius * np.cos(angle))
    assert browser.wait_for("#tip", "±") == "75.125 ± 0.025 psu\n75°N, 125°E"
    assert {"sss_calibration", "sss_offset_smos"} < set(browser.texts("figcaption code"))
    assert "smos\t30\t75.0%\t+0.100 psu from aquarius\t2015-05" in browser.texts("tr")
    assert browser.texts(".note") == browser.complaints() == []


def calibrated(month, shares):
    """Two matchups lie on either side of 180 degrees, two more on one spot, and one far from the map."""
    product = sloping(PACIFIC, period=Period.of_months(f"2015-0{month}"))
    columns = {
        "lon": np.array([172.0, -175, 178, 178, 0]),
        "lat": np.array([9.0, 2, 5, 5, 5]),
        "time": np.full(5, product.period.start),
        "platform": np.array(["a", "b", "b", "b", TEXT]),
        "difference": np.array([-0.4, 0.4, 0.3, -0.3, 0.2]),
    }
    missions = [
        Contribution(name, 10, share, "aquarius", month / 10 * (name == "smos"), None, None, None)
        for name, share in shares.items()
    ]
    fields = product.fields | {"_calibration": np.full(PACIFIC.shape, month / 8)}
    return replace(product, fields=fields, missions=missions, matchups=dict.fromkeys(shares, columns))


def test_the_report_counts_and_maps_the_matchups(browser, tmp_path):
    write_report(calibrated(1, {"smos": 1.0}), tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    assert "Matchups\n5" in browser.texts("dl div") and "smos\t5\t4\t3\t+0.200 psu" in browser.texts("tr")
    drawn = browser.value(
        "[...document.querySelectorAll('.points [stroke]')]"
        ".map(p => [p.getAttribute('d'), p.getAttribute('stroke')])"
    )
    assert [place for place, _ in drawn] == ["M100,100h0", "M400,500h0", "M750,800h0"]
    fresh, even, salty = (bytes.fromhex(colour[1:]) for _, colour in drawn)
    assert fresh[2] > fresh[0] and min(even) > 220 and salty[0] > salty[2]
    assert browser.complaints() == []


def test_the_table_of_offsets_covers_only_the_mapped_latitudes(browser, tmp_path):
    product = sloping(Grid.regular(5))
    product.fields[""][(product.grid.lat < -15) | (product.grid.lat > 40)] = np.nan
    write_report(replace(product, offsets=made_offsets(1, 5)), tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    rows = [row for row in browser.texts("tr") if "°" in row]
    assert rows == ["40°N\t+0.067", "30°N\t+0.050", "0°\t+0.000", "15°S\t-0.025"]


def test_the_index_plots_the_bias_and_each_missions_part(browser, tmp_path):
    for month, shares in ((1, {"aquarius": 0.25, "smos": 0.75}), (2, {"smos": 1.0})):
        write_files(calibrated(month, shares), tmp_path / f"merged_2015-0{month}", report=False)
    with (folder := OutputFolder(tmp_path)).locked():
        update_index(folder, [])
    browser.open(tmp_path / "index.html")
    charts = {
        "Mean bias": ("0.125 psu", "0.25 psu"),
        "Matchups": ("10 ", "5 "),
        "Offset of smos": ("0.1 psu", "0.2 psu"),
        "Share of aquarius": ("25 %", "0 %"),
        "Share of smos": ("75 %", "100 %"),
    }
    assert [text.split("\n")[0] for text in browser.texts("#levels figcaption")] == list(charts)
    for name, values in charts.items():
        for across, month, value in zip((0.3, 0.9), ("2015-01", "2015-02"), values, strict=True):
            browser.point(f"[aria-label='{name} over time']", across)
            assert browser.wait_for("#tip", month).split() == [*value.split(), month]
    assert browser.complaints() == []


def test_the_index_steps_through_time_and_lists_every_period(browser, out):
    def middle_colour():
        return browser.value(
            "document.querySelector('canvas').getContext('2d').getImageData(450, 200, 1, 1).data.join()"
        )

    browser.open(out / "index.html")
    assert browser.texts("h1") == [TEXT] and "2015-05" in browser.wait_for("#caption", "2015-05")
    rows = [row.split("\t")[:3] for row in browser.texts("tbody tr")]
    assert rows == [
        ["2015-05", "rejected", "fail"],
        ["2015-03 to 2015-04", "missing", ""],
        ["2015-02", "published", "warn"],
        ["2015-01", "published", "warn"],
    ]
    charts = [text.split("\n")[0] for text in browser.texts(".charts figcaption")]
    assert charts == ["Mean", "Error", "Coverage", "noise", "coverage", "held_out"]
    assert "Calibration" not in browser.texts("body")[0]
    links = {unquote(urlparse(url).path) for url in browser.value("[...document.links].map(a => a.href)")}
    assert len(links) == 6 and all(Path(link).is_file() for link in links)

    browser.point("#earlier", click=True)
    assert "2015-02" in browser.wait_for("#caption", "2015-02")
    february = middle_colour()
    browser.point("#stage .map", 0.75, 0.3)
    assert browser.wait_for("#tip", "±") == "27.185 ± 0.025 <i>\n7°N, 175°W"
    browser.point("#checks figure:last-child svg", 0.25, click=True)
    assert "2015-01" in browser.wait_for("#caption", "2015-01")
    assert browser.wait_for("#tip", "2015-01").split() == ["1", "2015-01"]
    assert february.endswith(",255") and middle_colour() != february
    assert browser.complaints() == []


@pytest.mark.parametrize("page", ["index.html", "a #b_2015-02.html"])
def test_pages_fit_a_phone_follow_its_colours_and_keep_text_as_text(browser, out, page):
    for scheme, paper in (("light", "rgb(255, 255, 255)"), ("dark", "rgb(21, 24, 29)")):
        browser.open(out / page, 360, scheme)
        assert browser.value("document.documentElement.scrollWidth") == 360
        assert browser.value("getComputedStyle(document.body).backgroundColor") == paper
    assert browser.texts("marquee, i") == [] and browser.texts("body")[0].count(TEXT) >= 3
