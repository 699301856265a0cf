from dataclasses import replace

import numpy as np
import pytest
import xarray
from flights import MAY, noise_free, noisy, product_of, rms, scattered, tracks, truth_on

from l3proc import Grid, L3procError, Mapper, Swath
from l3proc.core.period import Period
from l3proc.core.quantity import Quantity
from l3proc.core.sphere import distance_km, unit_vectors
from l3proc.pipeline.config import load_config
from l3proc.pipeline.stages import make_product, model_of
from l3proc.product import Flag, Provenance
from l3proc.product.qc import read_qc, write_qc
from l3proc.samples.swath import concatenate

SMALL = (-150, -130, -30, -10)


@pytest.mark.parametrize("factor", [0.6, 1, 1.5])
def test_error_bars_hold_the_truth_whatever_the_noise(factor):
    product = product_of(noisy(noise_free(), 1, 0.25 * factor, 0.15 * factor))
    for name in ("", "_bin"):
        z = np.abs(product.fields[name] - truth_on(product.grid)) / product.fields[f"{name}_error"]
        z = z[np.isfinite(z)]
        assert 0.60 < np.mean(z < 1) < 0.82
        assert 0.92 < np.mean(z < 1.96) < 0.985


@pytest.mark.parametrize(("shared", "scale_km"), [(0.15, 500), (0.3, 120), (0, 500)])
def test_variance_matches_the_scatter_over_noise_draws(shared, scale_km):
    grid = Grid.regular(1, SMALL)
    maps = [Mapper(noisy(noise_free(SMALL), seed, 0.25, shared, scale_km), grid).map() for seed in range(6)]
    scatter = np.var([each.value for each in maps], axis=0, ddof=1)
    assert np.mean([each.variance for each in maps]) == pytest.approx(scatter.mean(), rel=0.15)


def test_stated_uncertainties_weigh_the_samples_and_widen_the_bars():
    swath, grid = tracks(SMALL), Grid.regular(1, SMALL)
    sigma = np.where(swath.lon > -140, 1.0, 0.2) * np.where(swath.beam == 2, 5, 1)
    swath = replace(swath, value=swath.value + sigma * np.random.default_rng(0).standard_normal(len(swath)))
    plain, weighted = (
        Mapper(each, grid, stripes={"enabled": False}).map()
        for each in (swath, replace(swath, uncertainty=sigma))
    )
    miss = weighted.value - 35
    assert weighted.variance.mean() < 0.5 * plain.variance.mean()
    for side in (miss.lon < -142, miss.lon > -138):
        assert rms((miss / weighted.variance**0.5)[:, side]) == pytest.approx(1, abs=0.3)


def test_stated_systematic_error_does_not_average_down():
    swath = noisy(noise_free(SMALL))
    error = Mapper(replace(swath, systematic=np.full(len(swath), 0.3)), Grid.regular(1, SMALL)).map().error
    assert 0.3 < error.min() < error.median() < 0.31


@pytest.mark.parametrize("one_orbit", [False, True])
def test_bias_of_a_quadratic_field_is_right_and_falls_as_the_square_of_the_bandwidth(one_orbit):
    def field(lon, lat):
        return 30 + 0.02 * (lon + 140) ** 2 + 0.03 * (lat + 20) ** 2 + 0.01 * (lon + 140) * (lat + 20)

    swath, grid = tracks(SMALL), Grid.regular(1, (-147, -133, -27, -13))
    swath = replace(
        swath, value=field(swath.lon.astype(float), swath.lat), orbit=swath.orbit * (not one_orbit)
    )
    sizes = []
    for km in (150, 300):
        mapped = Mapper(swath, grid, bandwidth_km=km).map()
        true_bias = mapped.value - field(*grid.mesh())
        np.testing.assert_allclose(mapped.bias, true_bias, rtol=0.05)
        sizes.append(mapped.bias.mean())
    assert sizes[1] / sizes[0] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    "settings",
    [{}, {"order": 2}, {"input": "bins"}, {"method": "oi"}, {"method": "spline"}, {"method": "triangle"}],
    ids=str,
)
def test_weights_give_the_value_and_a_dense_covariance_gives_the_variance(settings):
    swath, grid = noisy(noise_free(SMALL)), Grid.regular(1, (-143, -138, -22, -17))
    swath = replace(swath, uncertainty=np.random.default_rng(0).uniform(0.2, 0.3, len(swath)))
    if settings.get("method") == "spline":
        settings = settings | {"spline": {"smoothing": 3}}
    mapper = Mapper(swath, grid, stripes={"enabled": False}, **settings)
    here, there = (-140.5, -19.5), (-140.5, -20.5)
    mapped = mapper.map().sel(lon=here[0], lat=here[1])
    first, second = mapper.equivalent_kernel(*here), mapper.equivalent_kernel(*there)
    assert first.values @ swath.value[first.sample] == pytest.approx(mapped.value.item(), abs=1e-4)
    assert mapper.error_covariance(here, here) == pytest.approx(mapped.variance.item(), rel=1e-3)

    if first.size < 3000:
        track = swath.orbit * 10 + swath.beam * 3 + swath.direction
        a, b = first.sample.values, second.sample.values
        apart = distance_km(
            unit_vectors(swath.lon[a], swath.lat[a])[:, None], unit_vectors(swath.lon[b], swath.lat[b])
        )
        dense = 0.25**2 * (a[:, None] == b) + 0.15**2 * np.exp(-apart / 500) * (track[a, None] == track[b])
        expected = first.values @ dense @ second.values
        assert mapper.error_covariance(here, there) == pytest.approx(expected, rel=0.25, abs=1e-4)


def test_mapper_leaves_the_swath_alone_and_takes_samples_in_any_order():
    swath, grid = noisy(noise_free(SMALL)), Grid.regular(2, SMALL)
    before = swath.value.copy()
    first = Mapper(swath, grid).map()
    second = Mapper(swath.select(np.argsort(swath.time, kind="stable")), grid).map()
    np.testing.assert_array_equal(swath.value, before)
    assert first.equals(second)


def test_a_stated_systematic_error_adds_to_the_priors_and_a_large_one_weighs_less():
    swath, grid = noisy(noise_free(SMALL)), Grid.regular(1, SMALL)
    both = Mapper(replace(swath, systematic=np.full(len(swath), 0.3)), grid, priors={"systematic": 0.4}).map()
    assert 0.5 < both.error.min() < both.error.median() < 0.51
    bad = swath.orbit % 5 == 0
    swath = replace(
        swath, value=swath.value + 2 * bad * (swath.lat > -20), systematic=2.0 * bad * (swath.lat > -20)
    )
    for method in ("local", "oi"):
        mapped = Mapper(swath, grid, method=method, stripes={"enabled": False}).map()
        assert rms(mapped.value - truth_on(grid)) < 0.1


def test_no_value_leaves_the_valid_range_and_one_that_would_is_flagged_with_a_wider_error():
    lon, lat = (axis.ravel() for axis in np.meshgrid(np.arange(-139.9, -137, 0.1), np.arange(0, 5, 0.1)))
    speed = 0.3 + 6 * (lon + 139.9) + np.random.default_rng(0).normal(0, 0.05, lon.size)
    swath = scattered(lon, lat, speed, wide=True, valid_range=(0, 50))
    for method in ("local", "oi"):
        fields = product_of(swath, f"mapping.method={method}", bounds=(-141, -137, 1, 4)).fields
        assert fields[""][:, 0].tolist() == [0, 0, 0]
        assert (fields["_flag"] & Flag.LIMITED > 0).tolist() == [[True, False, False, False]] * 3
        assert (fields["_error"][:, 0] > 1).all()


def test_directions_are_refused():
    swath = scattered(-140, np.linspace(0, 1, 10), [350, 10] * 5)
    with pytest.raises(L3procError, match="wind_dir is a direction"):
        product_of(replace(swath, quantity=Quantity("wind_dir", "degree", "wind", "wind_to_direction")))


def test_predict_takes_any_shapes_and_names_wrong_ones():
    mapper = Mapper(noisy(noise_free(SMALL)), Grid.regular(1, SMALL))
    found = mapper.predict([220, -140, np.nan, 0], -20, "2015-05-10")
    assert found.value.notnull().values.tolist() == [True, True, False, False]
    assert found.value[0] == found.value[1]
    assert found.sample_error[0] == pytest.approx(np.hypot(0.25, 0.15), rel=0.15)
    for wrong, cause in ((([1, 2], [1, 2, 3]), "one shape"), ((0, 95), "swapped"), ((0, 0, 3.5), "dates")):
        with pytest.raises(L3procError, match=cause):
            mapper.predict(*wrong)


def test_a_margin_informs_the_map_but_not_the_bin_average():
    swath = noisy(noise_free(SMALL))
    week = Period.of_days("2015-05-11", "2015-05-17")
    outside = np.maximum(week.start - swath.time, swath.time - week.end) / np.timedelta64(1, "D")
    own = swath.select(week.holds(swath.time))
    config = load_config({"grid": {"bounds": list(SMALL)}, "period": {"margin_days": 10}})
    alone, wide = (
        make_product(each, week, config, Provenance()) for each in (own, swath.select(outside < 10))
    )
    np.testing.assert_array_equal(wide.fields["_bin"], alone.fields["_bin"])
    assert wide.samples == alone.samples
    assert rms(wide.fields[""] - truth_on(alone.grid)) < 0.8 * rms(alone.fields[""] - truth_on(alone.grid))


def daily(level, days=40, count=8000, side=5):
    """Scattered samples whose value is `level(lon, day)`, with white noise of 0.2."""
    random = np.random.default_rng(3)
    day, (lon, lat) = np.sort(random.uniform(0, days, count)), random.uniform(0, side, (2, count))
    time = MAY.start + (day * 86400).astype("m8[s]")
    return Swath(lon - 140, lat, time, level(lon, day) + random.normal(0, 0.2, count), name="sss")


@pytest.mark.parametrize("method", ["local", "oi"])
@pytest.mark.parametrize(("change", "east_of"), [(-1, 0), (0.3, 0), (-1, 4)])
def test_a_margin_does_not_erase_an_event(method, change, east_of):
    def level(lon, day):
        return 35 + change * (np.abs(day - 19.5) < 3.5) * np.clip(lon - east_of + 1, 0, 1)

    grid, week = Grid.regular(1, (-140, -132, 0, 8)), ("2015-05-17", "2015-05-24")
    mapped = Mapper(
        daily(level, count=20_000, side=8), grid, method=method, period=week, margin_days=10
    ).map()
    miss = (mapped.value - level(grid.mesh()[0] + 140, 19.5))[:, east_of + 1 :]
    assert abs(miss.mean()) < 0.1 * abs(change)
    assert (abs(miss) < 1.96 * mapped.error).mean() > 0.85


def test_the_margin_fades_by_its_own_length_whatever_lies_beyond_it():
    swath, grid = daily(lambda lon, day: 35 + 0.02 * (day > 31), 50), Grid.regular(1, (-140, -135, 0, 5))
    far = Swath([80], [-10], "2015-09-15", [34], name="sss")
    alone, joined = (
        Mapper(each, grid, period="2015-05", margin_days=10) for each in (swath, concatenate([swath, far]))
    )
    for mapper in (alone, joined):
        kernel = mapper.equivalent_kernel(-137.5, 2.5)
        day = (swath.time[kernel["sample"]] - MAY.start) / np.timedelta64(1, "D")
        # The integral of (1 - days / 10)² is 10 / 3.
        assert kernel[day > 31].sum() / kernel[day < 31].sum() == pytest.approx(10 / 3 / 31, rel=0.2)
        assert abs(kernel[day > 41]).sum() < 1e-3


@pytest.mark.parametrize("method", ["local", "oi"])
def test_one_sample_has_an_error_of_its_own_order(method):
    swath, grid = scattered([-137.4], [2.4], [0.52], 9), Grid.regular(1, (-140, -135, 0, 5))
    error = Mapper(swath, grid, method=method, period="2015-05").map().error
    assert 0.05 < error.min() <= error.max() < 5


@pytest.mark.parametrize("count", [5, 10, 40])
def test_few_samples_have_honest_errors(count):
    inside = []
    for seed in range(25):
        random = np.random.default_rng(seed)
        (lon, lat), day = random.uniform(0, 3, (2, count + 20)), random.uniform(0, 30, count + 20)
        value = np.sin(2 * lon + seed) * np.cos(1.5 * lat + day / 9) + random.normal(0, 0.3, day.size)
        time = MAY.start + (day * 86400).astype("m8[s]")
        mapper = Mapper(Swath(lon[20:], lat[20:], time[20:], value[20:]), Grid.regular(), method="oi")
        found = (
            mapper.predict(lon[:20], lat[:20], time[:20]).assign(given=("point", value[:20])).dropna("point")
        )
        inside += list(abs(found.value - found.given).values < 1.96 * found.sample_error.values)
    assert 0.85 < np.mean(inside) < 0.995


def test_a_missing_time_is_left_out_like_a_missing_value():
    swath, grid = daily(lambda lon, day: 35 + 0 * lon, count=300), Grid.regular(1, (-140, -135, 0, 5))
    gappy = replace(swath, time=np.where(np.arange(300) == 2, np.datetime64("NaT"), swath.time))
    assert Mapper(gappy, grid).map().equals(Mapper(swath.select(np.arange(300) != 2), grid).map())


def test_predict_pairs_labelled_arrays_by_name_and_honours_masks():
    mapper = Mapper(daily(lambda lon, day: 35 + lon, count=500), Grid.regular())
    lon, lat = (xarray.DataArray(axis, dims=("y", "x")) for axis in np.meshgrid([-139, -137], [1.0, 4]))
    assert mapper.predict(lon, lat.T).equals(mapper.predict(lon.values, lat.values))
    masked = mapper.predict(np.ma.array([-139, -137], mask=[False, True]), 2)
    assert masked.value.notnull().values.tolist() == [True, False]


def test_a_labelled_array_keeps_its_quantity_beside_marked_passes():
    height = xarray.DataArray([-0.3, -0.3], name="sla", attrs={"units": "m"})
    given = [0, 1], [0, 0], np.full(2, MAY.start), height, [0, 0], [1, 1], [1, 1]
    assert (Swath(*given).quantity.name, Swath(*given).quantity.units) == ("sla", "m")
    assert Swath(*given[:3], height.values, *given[4:]).quantity.is_salinity


def test_the_amplitude_has_no_seam_at_the_dateline():
    random = np.random.default_rng(0)
    lon, lat = random.uniform(-180, 180, 6000), random.uniform(-3, 3, 6000)
    swath = scattered(
        lon, lat, np.sin(3 * lon) * np.where(lon > 0, 3, 1) + random.normal(0, 0.1, lon.size), wide=True
    )
    west, east = model_of(swath, load_config()).covariance.amplitude_at(
        np.array([179.99, -179.99]), np.zeros(2)
    )
    assert west == pytest.approx(east, rel=0.02)


def test_the_record_of_the_model_gives_what_was_planted(tmp_path):
    write_qc(product_of(noisy(noise_free())), tmp_path / "qc.json")
    model = read_qc(tmp_path / "qc.json")["model"]
    learned = model["covariance"]
    assert learned["track_scale"] == {"value": pytest.approx(500, rel=0.3), "units": "km"}
    assert learned["track_factor"]["value"] == pytest.approx((0.15 / 0.25) ** 2, rel=0.2)
    assert learned["converged"] and model["corrections"]["aquarius"]["converged"]
    assert model["corrections"]["aquarius"]["offsets"]["value"] < 0.02
