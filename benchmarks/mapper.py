"""The order-1 map of the reference month, indexing included, against other gridders."""

import os
import re
import warnings

import numpy as np
from fastbarnes.interpolation import barnes
from pyresample import geometry, kd_tree
from sklearn.neighbors import RadiusNeighborsRegressor

import l3proc
from benchmarks.harness import medians, report, simulated
from l3proc.analysis.score import score, true_cell_means
from l3proc.core.grid import Field
from l3proc.core.land import sea_cells
from l3proc.readers.gridded import read_field


def main():
    folder = simulated("reference")
    swath, grid = l3proc.read(folder), l3proc.Grid.regular()
    lon, lat, value = (column.astype(float) for column in (swath.lon, swath.lat, swath.value))
    sea, (node_lon, node_lat), maps = sea_cells(grid), grid.mesh(), {}
    quarter = l3proc.Grid.regular(0.25)

    def ours(threads):
        os.environ["L3PROC_THREADS"] = str(threads)
        maps["l3proc"] = l3proc.local_fit(lon, lat, value, grid).value.values
        del os.environ["L3PROC_THREADS"]

    def scikit_learn():
        def kernel(distances):
            return np.array([1 - (row * 6371 / 150) ** 2 for row in distances], object)

        model = RadiusNeighborsRegressor(150 / 6371, weights=kernel, metric="haversine", n_jobs=2)
        model.fit(np.radians(np.column_stack([lat, lon])), value)
        maps["scikit-learn"] = np.full(grid.shape, np.nan)
        maps["scikit-learn"][sea] = model.predict(np.radians(np.column_stack([node_lat[sea], node_lon[sea]])))

    def pyresample():
        source, target = (
            geometry.SwathDefinition(lon, lat),
            geometry.SwathDefinition(node_lon[sea], node_lat[sea]),
        )
        maps["pyresample"] = np.full(grid.shape, np.nan)
        maps["pyresample"][sea] = kd_tree.resample_custom(
            source,
            value,
            target,
            150e3,
            lambda metres: 1 - (metres / 150e3) ** 2,
            neighbours=1024,
            fill_value=np.nan,
        )

    def fast_barnes():
        corner = np.array([quarter.lon[0], quarter.lat[0]])
        maps["fast-barnes-py"] = barnes(places, value, 75 / 111.2, corner, 0.25, quarter.shape[::-1])

    places = np.column_stack([lon, lat])
    with warnings.catch_warnings(action="ignore"):
        ours(2), fast_barnes()  # compile
        quick = medians(15, two=lambda: ours(2), one=lambda: ours(1), barnes=fast_barnes)
        slow = medians(3, sklearn=scikit_learn, pyresample=pyresample)
    maps["fast-barnes-py"] = Field(quarter, maps["fast-barnes-py"]).cell_means(grid)

    truth = true_cell_means(read_field(folder / "truth" / "truth.nc"), grid)
    times = {"l3proc": quick["two"], "fast-barnes-py": quick["barnes"]}
    times |= {"scikit-learn": slow["sklearn"], "pyresample": slow["pyresample"]}
    print(f"{len(swath):,} samples; l3proc and fast-barnes-py map every cell, the others only the sea")
    for name, seconds in times.items():
        print(
            f"{name:<16} {seconds:8.3f} s   RMS error {score(grid, maps[name], truth, truth)['all'].rms:.4f}"
        )
    report("scikit-learn (order 0) / l3proc", slow["sklearn"] / quick["two"], ">= 50")
    report("pyresample (order 0, 1,024 neighbours) / l3proc", slow["pyresample"] / quick["two"], ">= 100")
    report("l3proc / fast-barnes-py (planar)", quick["two"] / quick["barnes"], "<= 1")
    report("one thread / two", quick["one"] / quick["two"], ">= 1.7")
    _show_vectorisation(swath.select(slice(1000)))


def _show_vectorisation(swath):
    """Compiles the inner loops afresh, since cached code cannot be inspected."""
    import numba

    from l3proc.numerics.kernels import REACH, moment_loop

    for kernel in REACH:
        l3proc.local_fit(swath.lon, swath.lat, swath.value, l3proc.Grid.regular(10), kernel=kernel)
        loop = moment_loop(kernel, 1, False, False)
        fresh = numba.jit(loop.signatures[0], **loop.targetoptions)(loop.py_func)
        sums = re.findall(r"fadd [a-z ]*<(\d+) x double>", fresh.inspect_llvm(fresh.signatures[0]))
        report(f"doubles per addition in the {kernel} loop", max(map(int, sums), default=1), ">= 2")
