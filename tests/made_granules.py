"""Small files in each producer's layout, written without any of l3proc's code."""

from datetime import datetime, timedelta

import h5py
import netCDF4
import numpy as np

from l3proc.readers.formats import read_granule
from l3proc.readers.screening import ScreeningSettings
from l3proc.readers.settings import InputSettings

MAY_2015 = datetime(2015, 5, 10, 12)


def granule(path, screening=None, **input):
    return read_granule(path, InputSettings(**input), ScreeningSettings(**(screening or {})))


def aquarius_arrays(blocks=60, start=MAY_2015, seed=0):
    gps = (start - datetime(1980, 1, 6)).total_seconds() + 16 + 1.44 * np.arange(blocks)
    lat = np.repeat(-10 + 0.09 * np.arange(blocks)[:, None], 3, axis=1)
    salinity = 35 + np.random.default_rng(seed).normal(0, 0.2, lat.shape)
    return {
        "Aquarius Data/SSS": salinity.astype("f4"),
        "Aquarius Data/SSS_unc_ran": np.full(lat.shape, 0.2, "f4"),
        "Aquarius Data/SSS_unc_sys": np.full(lat.shape, 0.1, "f4"),
        "Aquarius Data/anc_surface_temp": np.full(lat.shape, 300, "f4"),
        "Aquarius Flags/radiometer_flags": np.zeros((blocks, 3, 4), "u4"),
        "Block Attributes/secGPS": gps,
        "Navigation/beam_clat": lat.astype("f4"),
        "Navigation/beam_clon": np.tile(np.float32([-30, -28.9, -27.6]), (blocks, 1)),
        "Navigation/zang": np.linspace(170, 190, blocks),
    }


def write_aquarius(path, arrays=None, version="V5.0", spell=str):
    with h5py.File(path, "w") as file:
        file.attrs["Processing Version"] = np.bytes_(version)
        for name, values in (arrays or aquarius_arrays()).items():
            dataset = file.create_dataset(spell(name), data=values)
            if values.dtype.kind == "f":  # with version 4's empty valid range
                dataset.attrs.update({"_FillValue": values.dtype.type(-9999), "valid_min": 0, "valid_max": 0})
                dataset.attrs["units"] = np.bytes_("Kelvin" if "temp" in name else "PSU")
    return path


def write_netcdf(path, variables, format="NETCDF4", **attributes):
    """`variables` maps a path to (dimensions, stored values, attributes)."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attributes)
        for name, (dimensions, values, own) in variables.items():
            values, own = np.asarray(values), dict(own)
            for dimension, length in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in file.dimensions:
                    file.createDimension(dimension, length)
            fill = own.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dimensions.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[...] = values
    return path


def write_smos(path, start=MAY_2015, flags=None, direction="A", processor="700", value=35.0, **more):
    """Half an orbit of 53 minutes, with its points out of time order."""
    share = np.random.default_rng(0).permutation(200) / 199
    days = (start - datetime(2000, 1, 1)) / timedelta(days=1) + share * 53 / 1440
    columns = {
        "Latitude": -70 + 140 * share,
        "Longitude": np.full(200, -150.0),
        "Mean_acq_time": days,
        "SSS_corr": np.where(np.arange(200) < 190, value, -999),
        "Sigma_SSS_corr": np.full(200, 0.8),
    }
    variables = {name: ("n_grid_points", np.float32(x), {"_FillValue": -999}) for name, x in columns.items()}
    variables["Mean_acq_time"][2]["units"] = "dd"
    if flags is not None:
        variables["Control_Flags_corr"] = ("n_grid_points", np.uint32(flags), {"_FillValue": 0})
    variables |= {name: ("n_grid_points", values, {}) for name, values in more.items()}
    header = {"VH:SPH:MI:TI:Ascending_Flag": direction, "Fixed_Header:Source:Creator_Version": processor}
    return write_netcdf(path, variables, **header)


def write_jpl(path, rows=range(1624), seconds_of_day=True, flags=0, value=35.0):
    """An orbit that starts at 23:14:36 on 30 June 2021, or some of its rows."""
    rows = np.array(rows)
    seconds = 83676 + 3.6373 * rows
    since_2015 = seconds + (datetime(2021, 6, 30) - datetime(2015, 1, 1)).total_seconds()
    lat = np.tile(-80 * np.cos(rows * np.pi / 812), (4, 1))
    fields = {
        "lat": lat,
        "lon": 10 + 0.25 * np.arange(4)[:, None],
        "smap_sss": value,
        "smap_sss_uncertainty": 0.7,
    }
    with h5py.File(path, "w") as file:
        file.attrs.update({"REVNO": "34258", "REV_START_YEAR": 2021, "REV_START_DAY_OF_YEAR": 181})
        file.attrs.update(
            {"REV_START_TIME": "2021-181T23:14:36.000", "REV_STOP_TIME": "2021-182T00:53:03.000"}
        )
        for name, values in fields.items():
            file[name] = np.broadcast_to(values, lat.shape).astype("f4")
            file[name].attrs["_FillValue"] = np.float32(-9999)
        file["quality_flag"] = np.broadcast_to(flags, lat.shape).astype("u2")
        file["row_time"] = np.float32(seconds if seconds_of_day else since_2015)
        if seconds_of_day:
            file["row_time"].attrs.update(
                {"units": "UTC seconds of day", "valid_min": 0.0, "valid_max": 86400.0}
            )
        else:
            file["row_time"].attrs["units"] = "seconds since 2015-1-1 00:00:00UTC"
    return path


def write_rss(path, flags=0, wind=5.0, value=35.0):
    """Ten rows of six cells and two looks; the last row was not observed."""
    y, x, look = np.indices((10, 6, 2))
    seconds = (MAY_2015 - datetime(2000, 1, 1)).total_seconds() + 4.0 * y + 100 * look
    components = np.float32([0.3, 0, 0, 0, 0, 0, 0.4, 0, 0])[:, None, None, None] + 0 * np.float32(y)
    fields = {
        "cellat": 0.25 * y,
        "cellon": 359.4 + 0.25 * x - 360 * (x > 2),
        "sss_smap": np.where(y < 9, value, -9999),
        "sss_smap_40km": np.where(y < 9, value + 1, -9999),
        "sss_smap_unc": np.full(y.shape, 0.5),
        "zang": np.where(x < 4, 90, 270),
    }
    cells = "ydim_grid xdim_grid look"
    variables = {name: (cells, np.float32(values), {"_FillValue": -9999}) for name, values in fields.items()}
    variables |= {
        "time": (cells, seconds * (y < 9), {"_FillValue": 0.0, "units": "seconds since 2000-1-1 0:0:0 0"}),
        "iqc_flag": (cells, np.int32(np.where(y < 9, flags, 1)), {"_FillValue": 1}),
        "winspd": ("ydim_grid xdim_grid", np.float32(np.broadcast_to(wind, (10, 6))), {}),
        "sss_smap_unc_comp": (f"uncertainty_components {cells}", components, {"_FillValue": -9999}),
    }
    return write_netcdf(path, variables, orbit_number=1450)


def track_variables(count=8):
    """A CF track, for tests to alter."""
    steps = np.arange(float(count))
    return {
        "time": ("obs", 60 * steps, {"units": "seconds since 2015-05-10 12:00:00"}),
        "lat": ("obs", 10 + steps / 100, {"units": "degrees_north"}),
        "lon": ("obs", 350 + steps / 100, {"units": "degrees_east"}),
        "height": ("obs", 100 + steps, {"units": "m", "long_name": "wave height"}),
    }


def scene_variables(rows=range(6), west=0.0, value=1.0):
    """Rows of a CF swath, five cells wide, for tests to alter."""
    row, cell = np.meshgrid(rows, range(5), indexing="ij")
    return {
        "time": ("row", 4.0 * row[:, 0], {"units": "seconds since 2015-05-10 12:00:00"}),
        "lat": ("row cell", 0.25 * row, {"units": "degrees_north"}),
        "lon": ("row cell", west + 0.25 * cell, {"units": "degrees_east"}),
        "gas": ("row cell", np.full(row.shape, value), {"units": "mol m-2"}),
    }


def write_argo(path, time, lon, lat, pressure, salinity, **more):
    """Profiles of three levels. `more` adds or replaces variables; flags are a string for each profile."""
    count = len(time)
    days = (np.array(time, "M8[s]") - np.datetime64("1950-01-01")) / np.timedelta64(1, "D")
    stored = {"JULD": days, "LONGITUDE": lon, "LATITUDE": lat, "PRES": pressure, "PSAL": salinity}
    stored |= {"JULD_QC": "1" * count, "POSITION_QC": "1" * count}
    stored |= {"PRES_QC": ["111"] * count, "PSAL_QC": ["111"] * count} | more
    variables = {}
    for name, values in stored.items():
        if name.endswith("_QC"):
            array, own = np.array([list(row) if len(row) > 1 else row for row in values], "S1"), {}
        else:
            array, own = np.array(values, float), {"_FillValue": 99999.0}
        variables[name] = ("N_PROF N_LEVELS" if array.ndim == 2 else "N_PROF", array, own)
    variables["JULD"][2]["units"] = "days since 1950-01-01 00:00:00 UTC"
    return write_netcdf(path, variables, "NETCDF3_CLASSIC")
