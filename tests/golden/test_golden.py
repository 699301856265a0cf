"""No number of a product moves unseen. After a change that is meant to move them, run `make golden`."""

import cases
import numpy as np
import pytest

TOLERANCE = 0.002  # leaves room for other processors and other versions of the libraries


@pytest.fixture(scope="module")
def granules(tmp_path_factory):
    folder = tmp_path_factory.mktemp("golden")
    cases.simulate(folder)
    return folder


def stored(case):
    with np.load(cases.HERE / f"{case}.npz") as maps:
        return dict(maps)


def agrees(name, found, pinned):
    """Errors are compared cell by cell, and other maps against their own spread. Counts must be equal."""
    if pinned.dtype.kind != "f":
        return np.array_equal(found, pinned)
    if name.endswith(("_error", "_variance")):
        return np.allclose(found, pinned, rtol=TOLERANCE, atol=0, equal_nan=True)
    return np.allclose(found, pinned, rtol=0, atol=TOLERANCE * np.nanstd(pinned), equal_nan=True)


@pytest.mark.parametrize("case", cases.CASES)
def test_a_product_has_its_pinned_numbers(granules, case):
    found, pinned = cases.maps_of(case, granules), stored(case)
    assert found.keys() == pinned.keys()
    assert [name for name in pinned if not agrees(name, found[name], pinned[name])] == []


@pytest.mark.parametrize("case", cases.CASES)
def test_a_change_of_one_per_cent_would_show(case):
    for name, pinned in stored(case).items():
        if pinned.dtype.kind == "f":
            level = np.nanmean(pinned) if name in ("sss", "sss_bin") else 0  # only the anomalies grow
            assert not agrees(name, level + 1.01 * (pinned - level), pinned), name
