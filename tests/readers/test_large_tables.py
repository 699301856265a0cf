"""The quick way through plain rows gives what the careful way does, errors included."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_granules import granule

from l3proc.core.errors import ReadError
from l3proc.readers.tables import delimited, plain

_random = np.random.default_rng(0)
ROWS = [
    f"2015-05-03T{n // 6:02d}:{n % 6}0:00Z,{_random.uniform(0, 360)!r},{n - 30},{_random.normal(35):.3f},x"
    for n in range(60)
]
HEADER = "time,lon,lat,sss,note"
ODD_ROWS = [
    *("", ",,,,", "# 2015-05-04,1,2,35,x", "Total,1,2,35,", HEADER, "Checked by the mate", "\x1a"),
    *(f"2015-05-04,1,2,{x},x" for x in ("", "NA", "?", "-999", "True", "1_0", '"35,5"', "3 5", "-inf", "é")),
    *(
        f"2015-05-04,1,2,{x},x"
        for x in ("NaN", " NA", "NA ", "nAn", "<NA>", "1e", "0x10", "1d3", '""', "+.5e1")
    ),
    *(f"2015-05-04,{x},35,x" for x in (",", "nan,nan", "1,", "-0,-0", "1W,2 S", '"1,5",2', " 1 , 2 ")),
    *(f"{x},1,2,35,x" for x in ("", "2015-02-30", "2015-05-04T01:00+02:00", "4 May 2015", "2015", "now")),
    *(f"2015-05-04,1,2,35{x}" for x in ("", ",x,", ",x,y", ',"a,b"', ',"a\nb"', ',"open', ',5",6"', ",\0")),
    "2015-05-04,1,2,35,x\r2015-05-05,1,2,36,x",
    "2015-05-04,1,2,35\n2015-05-04,1,2,35,x,",
    "\ufeff2015-05-04 01:02:03.4567,1,2,35,x",
]


def outcome(path):
    try:
        found = granule(path, {"spikes": False})
    except ReadError as error:
        return str(error)
    return found.header, found.swath.warnings, found.swath.orbit.tolist()


def both_ways(path, text, monkeypatch):
    path.write_bytes(text.encode())
    careful = outcome(path)
    monkeypatch.setattr(delimited, "FIRST_ROWS", 10)
    monkeypatch.setattr(plain, "CHUNK_BYTES", 1000)
    return outcome(path), careful


@pytest.mark.parametrize("odd", ODD_ROWS)
def test_an_odd_row_late_in_the_file(tmp_path, monkeypatch, odd):
    quick, careful = both_ways(tmp_path / "t", "\n".join([HEADER, *ROWS[:45], odd, *ROWS[45:]]), monkeypatch)
    assert quick == careful


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"\n": "\r\n"},
        {",": "\t"},
        {",": "  "},
        {",": " ; "},
        {",x": ',"a,""b"""'},
        {"note": "note\nUTC,E,N,psu,"},
    ],
)
def test_plain_rows_never_become_text(tmp_path, monkeypatch, changes):
    text = "\n".join(["# Cruise 7", HEADER, *ROWS, ""])
    for old, new in changes.items():
        text = text.replace(old, new)
    parse_chunk, taken = plain.parse_chunk, []
    monkeypatch.setattr(plain, "parse_chunk", lambda *given: taken.append(parse_chunk(*given)) or taken[-1])
    monkeypatch.setattr(delimited.Delimited, "_text_of", lambda *_: pytest.fail("read as text"))
    quick, careful = both_ways(tmp_path / "t", text, monkeypatch)
    assert quick == careful and quick[0].samples == len(ROWS)
    assert len(taken) > 2 and all(len(columns) == 4 for columns in taken[1:])


@pytest.mark.parametrize("odd", ["", "24:00:00", "01:02:03.4567", "1:02", "noon", "01:02:03+01:00"])
@pytest.mark.parametrize("changes", [{"Z": "+00:00"}, {"time": "date,time", "T": ","}])
def test_other_spellings_of_the_time(tmp_path, monkeypatch, changes, odd):
    text = "\n".join([HEADER, *ROWS, f"2015-05-04T{odd},1,2,35,x"])
    for old, new in changes.items():
        text = text.replace(old, new)
    quick, careful = both_ways(tmp_path / "t", text, monkeypatch)
    assert quick == careful


@pytest.mark.parametrize("words", [("True", "False"), ("true", '"TRUE"'), ("", "false"), ("1", "0")])
def test_whole_chunks_of_true_and_false_are_no_numbers(tmp_path, monkeypatch, words):
    # Rows of 50 bytes, so that a chunk starts where the words do.
    values = [*["35"] * 21, *words * 30]
    rows = [f"2015-05-04,1,{n},{value},".ljust(49, "x") for n, value in enumerate(values)]
    quick, careful = both_ways(tmp_path / "t", "\n".join([HEADER, *rows]), monkeypatch)
    assert quick == careful and ("is not a number" in careful) == (words != ("1", "0"))


@given(st.lists(st.datetimes(), min_size=1), st.sampled_from([10, 13, 16, 19, 21, 23, 26]), st.booleans())
def test_iso_times_are_read_as_numpy_reads_them(moments, length, zulu):
    texts = [*(moment.isoformat(timespec="microseconds")[:length] for moment in moments), ""]
    cells = [text + "Z" * (zulu and len(text) > 10) for text in texts]
    np.testing.assert_array_equal(plain.converted(cells, "M"), np.array(texts, "M8[ms]"))


@pytest.mark.parametrize(
    "text",
    [
        *("1900-02-29", "2015-04-31", "2015-13-01", "2015-00-10", "2015-01-00"),
        *(f"2015-05-04T{clock}" for clock in ("24:00", "01:60", "01:02:60")),
    ],
)
def test_a_time_that_does_not_exist_is_not_plain(text):
    with pytest.raises(ValueError):
        plain.converted(["2000-02-29"] * 1000 + [text], "M")
