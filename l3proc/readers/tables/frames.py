"""A pandas DataFrame as a table."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas

from l3proc.readers.tables import Column, Parsed, Place, matching
from l3proc.readers.tables.delimited import FIRST_ROWS, named_columns

_GHRSST_OFFSET = "sst_dtime"  # seconds from the granule's `time` to the pixel's


class Frame:
    marked, short_line = False, 0

    def __init__(self, frame: pandas.DataFrame) -> None:
        """The named levels of its index count as columns, and so does an index of times."""
        series = {number: frame.iloc[:, number] for number in range(frame.shape[1])}
        labels = list(map(str, frame.columns))
        for level, name in enumerate(frame.index.names):
            values = frame.index.get_level_values(level)
            if name is None and values.dtype.kind == "M" and not matching(named_columns(labels), "datetime"):
                name = "time"
            if name is not None and str(name) not in labels:
                series[len(labels)] = pandas.Series(values, frame.index)
                labels.append(str(name))
        if {"time", _GHRSST_OFFSET} <= set(labels) and series[labels.index("time")].dtype.kind == "M":
            time = labels.index("time")
            offset = pandas.to_timedelta(series[labels.index(_GHRSST_OFFSET)], unit="s").array
            if (series[time] - offset).nunique() >= series[
                time
            ].nunique():  # or else it has been added already
                series[time] = series[time] + offset
        self._series, self.columns = series, named_columns(labels)

    def read(self, wanted: Sequence[Column]) -> tuple[Place, list[Sequence[str]]]:
        return "row {}".format, [self._cells(column) for column in wanted]

    def first_cells(self, column: Column) -> list[str]:
        return _text(self._series[column.index].iloc[:FIRST_ROWS])

    def _cells(self, column: Column) -> Sequence[str]:
        series = self._series[column.index]
        if series.dtype.kind == "M":
            values = (
                pandas.to_datetime(series, utc=True).dt.round("ms").dt.tz_localize(None).to_numpy("M8[ms]")
            )
        elif series.dtype.kind in "iufb":
            # In single precision, 0.1 is not the 0.1 of a rule.
            values = series.to_numpy(np.float32 if series.dtype == np.float32 else float, na_value=np.nan)
        else:
            return _text(series)
        return Parsed(values, self.first_cells(column), partial(_text, series), typed=True)


def _text(series: pandas.Series) -> list[str]:
    return ["" if blank else _cell(value) for value, blank in zip(series, series.isna(), strict=True)]


def _cell(value: Any) -> str:
    if isinstance(value, pandas.Timedelta):  # a time of day
        return str(value).removeprefix("0 days ")
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
