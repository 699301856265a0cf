from datetime import date, timedelta

import numpy as np
import pytest

from l3proc.core.errors import UsageError
from l3proc.core.period import Calendar, Period


@pytest.mark.parametrize("seed", range(20))
def test_a_calendar_of_days_agrees_with_counting_them(seed):
    random = np.random.default_rng(seed)
    length = int(random.integers(1, 12))
    step, origin = int(random.integers(1, length + 1)), int(random.integers(-30, 30))
    calendar = Calendar("D", length, step, origin)
    starts = [date(1970, 1, 1) + timedelta(origin + number * step) for number in range(-90, 90)]
    days = {
        f"{start}_{start + timedelta(length - 1)}": {start + timedelta(n) for n in range(length)}
        for start in starts
    }
    first = date(1970, 1, 1) + timedelta(int(random.integers(-20, 10)))
    asked = [first + timedelta(n) for n in range(random.integers(1, 20))]
    stretch = Period.of_days(str(asked[0]), str(asked[-1]))

    touching = calendar.touching(np.array([stretch.start]), np.array([stretch.end - np.timedelta64(1, "ms")]))
    names = list(map(str, touching))
    assert names == [name for name in days if days[name] & set(asked)]
    assert list(map(calendar.named, names)) == touching

    def covers(run):
        return set(asked) <= set().union(*(days[name] for name in run))

    covering = list(map(str, calendar.covering(stretch)))
    assert covers(covering) and not covers(covering[1:]) and not covers(covering[:-1])
    before = [name for name in days if max(days[name]) < min(days[names[0]])]
    assert str(calendar.previous(touching[0])) == before[-1]


def test_winter_starts_in_december_and_keeps_its_leap_day():
    seasons = Calendar("M", 3, 3, -1)
    assert list(map(str, seasons.covering(Period.parse("2016-01-05_2016-03-01")))) == [
        "2015-12-01_2016-02-29",
        "2016-03-01_2016-05-31",
    ]
    assert [
        seasons.named(name) for name in ("2016-03", "2016-01-01_2016-03-31", "2016-02-31_2016-03-01")
    ] == [None] * 3


@pytest.mark.parametrize(
    ("text", "days"),
    [("2016", 366), ("2016-2", 29), ("2016/02/29", 1), (date(2016, 2, 1), 1), ("2016-02-28_2016-03-01", 3)],
)
def test_days_as_people_write_them(text, days):
    assert Period.parse(text).days == days


@pytest.mark.parametrize("text", ["2015-02-29", "2015-00", "May", "", "2015-05-02_2015-05-01", "2015_2016"])
def test_not_a_day(text):
    with pytest.raises(UsageError, match="YYYY-MM-DD"):
        Period.parse(text)
