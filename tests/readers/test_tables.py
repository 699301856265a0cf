"""Tables as editors and spreadsheets save them."""

from datetime import datetime

import numpy as np
import pytest
from made_granules import granule

import l3proc
from l3proc.core.errors import ReadError

ROWS = [
    (datetime(2015, 5, 3, 0, 30), -40.25, -3.5, 35.125),
    (datetime(2015, 5, 9, 12, 0), -39.5, 2.25, 34.5),
    (datetime(2015, 5, 21, 18, 45), 12.75, 10.0, 36.0),
]


def table(header="time,lon,lat,salinity", date="%Y-%m-%dT%H:%M:%SZ", row="{},{},{},{}"):
    return "\n".join([header, *(row.format(time.strftime(date), *rest) for time, *rest in ROWS)]) + "\n"


def read(tmp_path, content, **input):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return granule(path, **input).swath


CLEAN = table()
SHIPS = table("time,lon,lat,salinity,ship", row="{},{},{},{},Hespérides")
FORMS = {
    "clean": CLEAN,
    **{
        code: SHIPS.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": table(date="%Y-%m-%d %H:%M").replace(",", "   "),
    "decimal comma": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": table(row='{},"{}","{}","{}"').replace(".", ","),
    "three decimals": table(row="{};{:.3f};{:.3f};{:.3f}", header="time;lon;lat;sss").replace(".", ","),
    "exponents": table(row="{},{:E},{:e},{:+e}"),
    "typeset minus": CLEAN.replace(",-", ",\u2212"),
    "hemispheres": CLEAN.replace("-40.25", "40°15'W").replace("-3.5", "3.5 S").replace("12.75", "E 12 45.0"),
    "degrees west": table("time,lon (°W),lat,sss", row="{},-{},{},{}").replace("--", ""),
    "capitals": table(" Date/Time , LONGITUDE , Latitude , SAL "),
    "units in the header": table("time (UTC),longitude (degrees_east),latitude [deg N],salinity (PSU)"),
    "row of units": table("time,lon,lat,psal\nUTC,degrees_east,degrees_north,1e-3"),
    "title": "Cruise 7: time, lat, lon and salinity\nExported 2016-01-02,,,\n\n" + CLEAN,
    "comments": "# lon: east\n# " + CLEAN + "# end\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "empty columns": table(",time,lon,lat,sss,,", row=",{},{},{},{},,"),
    "footers": CLEAN + "Total,-67,8.75,105.6\nChecked by the mate\n\x1a",
    "joined files": CLEAN.replace("2015-05-09", "time,lon,lat,salinity\n2015-05-09"),
    "remarks over lines": table("time,lon,lat,sss,note", row='{},{},{},{},"calm,\nclear"'),
    "missing values": CLEAN
    + "".join(f"2015-05-04,1,1,{x}\n" for x in ("", "NaN", "#N/A", "-999", "n/a", "-")),
    "date and time": table("Date,Time,lon,lat,sss", "%d/%m/%Y,%H:%M"),
    "date and hhmm": table("date,time,lon,lat,sss", "%Y%m%d,%H%M").replace(",0030", ",30"),
    "calendar columns": table("year,month,day,hour,minute,lon,lat,sss", "%Y,%m,%d,%H,%M"),
    "hhmmss as a number": table("date,time,lon,lat,sss", "%Y%m%d,%H%M%S").replace(",003000", ",3000"),
    "calendar and clock": table("year,month,day,time,lon,lat,sss", "%Y,%b,%d,%H:%M"),
    "date and hours": table("date,hour,minute,lon,lat,sss", "%Y-%m-%d,%H,%M"),
    "day of the year": table("year,doy,hour,min,lon,lat,sss", "%Y,%j,%H,%M"),
    "R": '"time" "lon" "lat" "sss"\n'
    + "".join(f'"r{n}" {time} {lon} {lat} {sss}\n' for n, (time, lon, lat, sss) in enumerate(ROWS)),
    "numpy": "# year month day hour lon lat sss\n"
    + "".join(
        " ".join(f"{x:.18e}" for x in (t.year, t.month, t.day, t.hour + t.minute / 60, *rest)) + "\n"
        for t, *rest in ROWS
    ),
    "NDBC": table(
        "#YY MM DD hh mm LON LAT SAL PRES\n#yr mo dy hr mn deg deg psu hPa",
        "%Y %m %d %H %M",
        "{} {} {} {} 999.0",
    )
    + "2015 05 22 00 00 1.0 1.0 99.00 1013.0\n",
    "hemisphere columns": table("time,lon,E/W,lat,hem,sss", row="{},{},E,{},N,{}")
    .replace("-40.25,E", "40.25,W")
    .replace("-39.5,E", "39.5,west")
    .replace("-3.5,N", "3.5,S"),
    "minutes columns": table("time,lon_deg,lon_min,Lat (deg),Lat (min),sss")
    .replace("-40.25,-3.5", "-40,15,-3,30")
    .replace("-39.5,2.25", "-39,30.0,2,15")
    .replace("12.75,10.0", "12,45,10,0"),
    "depths and quality": table("time,lon,lat,psal,depth,psal_qc", row="{},{},{},{},10,2")
    + "2015-05-04,1,1,35,500,1\n2015-05-04,1,1,35,2,4\n",
    "zone in the header": table("time (UTC+1),lon,lat,sss")
    .replace("T00", "T01")
    .replace("T12", "T13")
    .replace("T18", "T19"),
    "zone in a cell": table(date="%d %b %Y %H:%M").replace("12:00", "07:00 -05:00"),
    "french month": table(date="%d mai %Y %Hh%M"),
    **{
        date: table(date=date, row='"{}",{},{},{}')
        for date in (
            "%Y-%m-%d %H:%M:%S.000",
            "%Y-%m-%dT%H:%M:%S+00:00",
            "%Y/%m/%d %H:%M",
            "%d/%m/%Y %H:%M",
            "%d.%m.%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%m/%d/%y %H:%M",
            "%d/%m/%y %H:%M",
            "%d-%b-%y %H:%M",
            "%B %d, %Y %H:%M UTC",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%Y%m%dT%H%M%SZ",
            "%Y%m%d%H%M%S",
            "%Y-%jT%H:%M",
            "%Y年%m月%d日 %H:%M",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    swath = read(tmp_path, FORMS[form])
    assert list(zip(swath.time.tolist(), swath.lon, swath.lat, swath.value, strict=True)) == ROWS
    assert swath.quantity.is_salinity and not swath.warnings


@pytest.mark.parametrize(
    ("text", "message", "setting", "time", "value"),
    [
        (
            "03/04/2015,1,2,35",
            r"line 2.*date_order to dmy \(2015-04-03\)",
            {"date_order": "DMY"},
            "2015-04-03",
            35,
        ),
        ("03/04/2015,1,2,35", "ambiguous", {"date_order": "mdy"}, "2015-03-04", 35),
        ("15/05/13,1,2,35", "ambiguous", {"date_order": "ymd"}, "2015-05-13", 35),
        ('2015-05-01,1.5,2,"1,024"', r"input\.decimal", {"decimal": "point"}, "2015-05-01", 1024),
        ('2015-05-01,"1,5",2,1.024', r"input\.decimal", {"decimal": "comma"}, "2015-05-01", 1024),
        ("57143,1,2,35", r"input\.time_units", {"time_units": "days since 1858-11-17"}, "2015-05-01", 35),
    ],
)
def test_what_is_ambiguous_names_the_setting_that_settles_it(tmp_path, text, message, setting, time, value):
    text = f"time,lon,lat,density\n{text}"
    with pytest.raises(ReadError, match=message):
        read(tmp_path, text)
    swath = read(tmp_path, text, **setting)
    assert (swath.time[0], swath.value[0]) == (np.datetime64(time), value)


@pytest.mark.parametrize("cell", ["42125.5", "1430481600"])
def test_spreadsheet_and_unix_times_are_taken_with_a_warning(tmp_path, cell):
    swath = read(tmp_path, f"time,lon,lat,sss\n{cell},1,2,35")
    assert swath.time[0] == np.datetime64("2015-05-01T12:00") and "without units" in swath.warnings[0]


def test_a_spreadsheets_day_takes_its_time_from_the_next_column(tmp_path):
    swath = read(tmp_path, "date,time,lon,lat,sss\n42125,12:30,1,2,35")
    assert swath.time[0] == np.datetime64("2015-05-01T12:30") and "without units" in swath.warnings[0]


def test_thousands_and_the_only_numeric_column(tmp_path):
    text = 'time,lon,lat,ship,Pressure (hPa)\n2015-05-01,1,2,Ada,"1,013"\n2015-05-02,1,2,Ada,999.5\n'
    swath = read(tmp_path, text)
    assert (swath.quantity.name, swath.quantity.units, swath.value.tolist()) == (
        "Pressure",
        "hPa",
        [1013, 999.5],
    )


def test_columns_named_in_the_config(tmp_path):
    text = table("Tag,Uhr,x,y,S1,S2,e,ok", "%d.%m.%Y,%H:%M", "{},{},{},0,{},0.5,1").replace(
        "36.0,0.5,1", "36,0.5,4"
    )
    (tmp_path / "t").write_text(text)
    names = {"time": "tag, uhr", "longitude": "X", "latitude": "y", "variable": "S2", "uncertainty": "e"}
    swath = granule(tmp_path / "t", {"rules": {"variable": "ok", "max": 2}}, **names).swath
    assert swath.value.tolist() == [35.125, 34.5] and swath.uncertainty.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("34.5", "about 34"), "line 3, column 'salinity': 'about 34' is not a number"),
        (CLEAN.replace("34.5", "34,5"), "line 3 has 5 cells"),
        (CLEAN.replace("2015-05-09", "2015-02-30"), "line 3.*not a date"),
        (CLEAN.replace("12:00:00Z", "12:00 PST"), "line 3.*not a date in UTC"),
        (table("time (local),lon,lat,sss"), "cannot be placed"),
        (table(date="%d/%m/%Y").replace("09/05", "05/19"), "line 4.*unlike the other dates"),
        (table("time,lon,lat,sss,sal", row="{},{},{},{},1"), r"input\.variable to one of sss, sal"),
        (table("time,lon,lat,sss,lat", row="{},{},{},{},1"), "several columns could be the latitude"),
        (SHIPS.replace("Hesp", '"Hesp', 1), "line 2 has a stray quote"),
        (table("when,lon,lat,sss"), r"input\.time"),
        (table("time,a,b,sss"), r"input\.longitude"),
        ("time,lon,lat,sss\n", "no rows"),
        ("year,month,day,lon,lat,sss\n2015,2,29,1,2,35", "line 2.*'2015 2 29' is not a date"),
        ("time (GPS seconds),lon,lat,sss\n1115294416,1,2,35", r"input\.time_units"),
        ("date,time,lon,lat,sss\n2015-05-01,6,1,2,35\n2015-05-01,18,1,2,35", "hours or minutes"),
        ("time,lon,lon_min,lat,sss\n2015-05-01,1,75,2,35", "line 2.*not a number of minutes"),
        ("time,lon,lat,N/S,sss\n2015-05-01,1,2,S,35\n2015-05-01,1,2,,35", "line 3.*hemisphere"),
    ],
)
def test_faults_are_placed_and_named(tmp_path, text, message):
    with pytest.raises(ReadError, match=message):
        read(tmp_path, text)


def test_a_cut_row_and_swapped_positions_are_warned_of(tmp_path):
    assert "line 4 has fewer cells" in read(tmp_path, CLEAN[:-7]).warnings[0]
    assert "swapped" in read(tmp_path, CLEAN.replace("2.25", "120")).warnings[0]


def test_a_real_erddap_export(real_data):
    path = real_data / "insitu/erddap_buoy.csv"
    expected = np.genfromtxt(path, delimiter=",", skip_header=2, usecols=3)
    swath = granule(path).swath
    assert (swath.quantity.name, swath.quantity.units) == ("wtmp", "degree_C")
    np.testing.assert_allclose(swath.value, expected[np.isfinite(expected)], 1e-6)


def test_less_than_a_degree_south_keeps_its_sign(tmp_path):
    assert read(tmp_path, "time,lon,lat,lat_min (min),sss\n2015-05-01,1,-0,30,35").lat.tolist() == [-0.5]


def test_one_garbled_time_among_many_is_left_out_with_its_line(tmp_path):
    rows = ["2015-05-01 12:00,1,2,35"] * 200
    rows[50] = "2015-05-0? 1#:00,1,2,35"
    swath = read(tmp_path, "\n".join(["time,lon,lat,sss", *rows]))
    assert len(swath) == 199 and "line 52" in swath.warnings[0]


@pytest.mark.parametrize(
    ("header", "cells", "screening", "kept", "warning"),
    [
        ("sss,depth (ft)", ["30", "40"], {}, 1, ""),
        ("sss,depth", ["5", "4000"], {"rules": {"variable": "depth", "max": 5000}}, 2, ""),
        ("sss,depth", ["5", "4000"], {"flags": False}, 2, ""),
        ("chl,depth", ["3000", "4000"], {}, 2, "depth was not used"),
        ("sss,pres", ["1013", "998"], {}, 2, ""),
        ("sss,qc", ["0", "1", "4"], {}, 2, "all taken for good"),
        ("sss,sss_flag", ["good", "bad"], {}, 1, ""),
        ("sss,sss_flag", ["A", "B"], {}, 2, "sss_flag was not used"),
        ("sss,depth", ["3", "8", "3"], {}, 2, ""),
        ("sss,depth", ["3", ""], {}, 1, ""),
        ("sss,Depth water [m]", ["3", "800"], {}, 1, ""),
        ("sss,sea_water_pressure", ["3", "800"], {}, 1, ""),
        ("sss,p (dbar)", ["3", "800"], {}, 1, ""),
        ("sss,bottom depth (m)", ["3000", "800"], {}, 2, ""),
        ("sss,quality", ["5", "5"], {}, 2, "quality was not used"),
        ("sss,temp_qc", ["4", "4"], {}, 2, ""),
    ],
)
def test_depths_and_quality_codes_are_used_or_warned_of(tmp_path, header, cells, screening, kept, warning):
    (tmp_path / "t").write_text(
        f"time,lon,lat,{header}\n" + "".join(f"2015-05-01,1,2,35,{c}\n" for c in cells)
    )
    swath = granule(tmp_path / "t", screening).swath
    assert len(swath) == kept and warning in "".join(swath.warnings) and bool(swath.warnings) == bool(warning)


def test_a_gis_export_is_read_with_a_warning(tmp_path):
    swath = read(tmp_path, table("time,X,Y,sss", "%Y/%m/%d %H:%M:%S.000+00"))
    assert list(zip(swath.time.tolist(), swath.lon, swath.lat, swath.value, strict=True)) == ROWS
    assert "X and Y" in swath.warnings[0]


def test_a_text_file_from_numpy_is_found_in_a_folder(tmp_path):
    (tmp_path / "saved.txt").write_text(FORMS["numpy"])
    assert len(l3proc.read(tmp_path)) == 3
