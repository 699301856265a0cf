import base64
import io
import json
from html.parser import HTMLParser

import numpy as np
import pytest
from click.testing import CliRunner
from made_products import CHECKS, made_product
from PIL import Image, ImageColor

from l3proc.checks import Curve, judge
from l3proc.cli import main
from l3proc.core.grid import Grid
from l3proc.core.land import sea_cells
from l3proc.core.quantity import Quantity
from l3proc.pipeline.task import write_files
from l3proc.product import Provenance
from l3proc.report.page import gauge
from l3proc.report.raster import FLAG_COLOURS, LAND, NO_VALUE, Raster, Scale, flag_classes, palette_colours
from l3proc.report.view import degree_ticks


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def every(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


def colour_at(image, raster, lon, lat):
    west, east, south, north = raster.view.extent
    place = (lon - west) / (east - west) * image.width, (north - lat) / (north - south) * image.height
    return image.convert("RGB").getpixel(tuple(map(int, place)))


def test_report_leads_with_the_verdict_and_needs_no_other_file(tmp_path):
    failed = judge("residuals", 16, "the residual variance", (None, 2), (None, 9))
    *_, png, html = write_files(made_product(checks=(*CHECKS, failed)), tmp_path / "a.b", report=True)
    assert (png.name, html.name) == ("a.b.png", "a.b.html") and Image.open(png).format == "PNG"
    page = Page(html.read_text())
    order = ["Rejected", "is 16, above the fail limit of 9", "Bin average", "too few tracks", "Dropped: land"]
    places = [page.text.index(text) for text in order]
    assert places == sorted(places)
    assert "7.50%" in page.text and "c.h5" in page.text
    links = [
        value for _, attributes in page.tags for key, value in attributes.items() if key in ("src", "href")
    ]
    assert len(links) == 9
    for link in links:
        Image.open(io.BytesIO(base64.b64decode(link.removeprefix("data:image/png;base64,")))).load()
    (curve,) = (json.loads(each["data-curve"]) for each in page.every("figure") if "data-curve" in each)
    assert [np.isfinite(np.array(curve[name], float)).sum() for name in ("expected", "measured")] == [3, 2]


def test_text_stays_text(tmp_path):
    text = "<marquee a='1'>\"$\\frac{$ &amp; 海"
    curve = Curve(text, text, text, [0, 1], [1, 2], [1, 2])
    product = made_product(
        quantity=Quantity("x", text, text),
        source=text,
        method=text,
        rejected={text: 1},
        warnings=[text, "caf\udce9"],
        checks=[judge(text, 5, text, (0, 1), (None, None), (curve,))],
        provenance=Provenance(text, "", [text], {text: text}, {"comment": text}),
    )
    page = Page(write_files(product, tmp_path / "month", report=True)[-1].read_text())
    assert not page.every("marquee") and not any("a" in attributes for _, attributes in page.tags)
    assert page.text.count(text) >= 20 and "caf\\udce9" in page.text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [np.nan, 35.0])
def test_empty_and_constant_maps_are_drawn(tmp_path, value):
    grid = Grid.regular(1, (-30, -29, -40, 40))
    fields = {"": np.full(grid.shape, value), "_bin": np.full(grid.shape, value)}
    paths = write_files(
        made_product(grid, fields=fields, checks=(), offsets=None), tmp_path / "m", report=True
    )
    assert "nan" not in Page(paths[-1].read_text().partition("<script")[0]).text.replace("Provenance", "")


def test_values_land_and_holes_are_drawn_in_their_places():
    grid = Grid.regular(10, (120, -140, -40, 40))
    lon, lat = grid.mesh()
    raster = Raster(grid)
    image = raster.image(
        raster.pick(np.where((lat < 30) & sea_cells(grid), (lon > 180) & (lat > 0), np.nan)),
        Scale("haline", 0, 1),
    )
    low, high = map(tuple, (255 * palette_colours("haline")[[0, -1]]).round())
    expected = {(190, 5): high, (170, 5): low, (190, -6): low}
    expected |= {(135, -25): ImageColor.getrgb(LAND), (180, 35): ImageColor.getrgb(NO_VALUE)}
    assert {place: colour_at(image, raster, *place) for place in expected} == expected
    assert [label for _, label in degree_ticks(170, 190, "WE", 3)] == ["170°E", "180°", "170°W"]


def test_a_field_over_land_is_not_hidden():
    raster = Raster(grid := Grid.regular(10))
    image = raster.image(np.ones(grid.shape), Scale("haline", 0, 1))
    assert colour_at(image, raster, 20, 20) == colour_at(image, raster, -30, 20)


def test_a_few_values_inland_are_drawn_and_the_shore_trims_only_a_field_of_the_sea():
    grid = Grid.regular(2, (-50, 10, 10, 30))
    raster, scale, land = Raster(grid, 300), Scale("haline", 0, 1), ImageColor.getrgb(LAND)
    lon, lat = grid.mesh()
    values = np.where(sea_cells(grid), 1.0, np.nan)
    sea, shore, sahara = (-30, 20), (-16.2, 13.9), (5, 21)
    image = raster.image(values, scale)
    assert colour_at(image, raster, *shore) == colour_at(image, raster, *sahara) == land
    image = raster.image(np.where((lon == 5) & (lat == 21), 1, values), scale)
    assert len({colour_at(image, raster, *place) for place in (sea, shore, sahara)}) == 1
    assert colour_at(image, raster, 1, 21) == land != colour_at(image, raster, *sea)


@pytest.mark.parametrize("value", [0.05, 0.3, 1, 3, 50])
def test_gauge_puts_the_value_in_the_band_of_its_status(value):
    check = judge("ratio", value, "a ratio", (0.5, 2), (0.1, 9))
    svg = Page(gauge(check))
    x = float(svg.every("circle")[0]["cx"])
    under = [band for band in svg.every("rect") if 0 <= x - float(band["x"]) <= float(band["width"])]
    assert under[-1]["class"] == check.status


@pytest.fixture
def plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files(made_product(), tmp_path / "month", report=False)
    return lambda *arguments: CliRunner().invoke(main, ["plot", *arguments])


@pytest.mark.parametrize(("asked", "name"), [("sss_flag", "sss_flag"), ("bin_count", "sss_bin_count")])
def test_plot_draws_a_variable(plot, tmp_path, asked, name):
    assert plot("month.nc", "-v", asked).stdout == f"month_{name}.png\n"
    assert Image.open(tmp_path / f"month_{name}.png").width > 1000


def test_plot_obeys_its_limits(plot, tmp_path):
    assert plot("month.nc", "-o", "new/low.png", "--min", "40", "--max", "41").exit_code == 0
    counts = Image.open(tmp_path / "new/low.png").convert("RGB").getcolors(1 << 24)
    commonest = [colour for _, colour in sorted(counts)[-2:]]
    assert tuple((255 * palette_colours("haline")[0]).round()) in commonest


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["month.nc", "-v", "salt"], 2, "choose from sss, sss_dx"),
        (["month.nc", "-o", "month.nc"], 2, "must end in one of .png"),
        (["month.nc", "--min", "50"], 2, "cannot run from 50"),
        (["month.qc.json"], 4, "month.qc.json: "),
    ],
)
def test_plot_refuses_clearly(plot, arguments, status, message):
    result = plot(*arguments)
    assert result.exit_code == status and message in result.stderr


def test_a_cell_with_several_flags_shows_the_gravest():
    shown = [list(FLAG_COLOURS)[int(place)] for place in flag_classes(np.array([0, 8, 12, 28, 2]))]
    assert shown == ["fitted", "empty bin", "order reduced", "limited", "no data"]
