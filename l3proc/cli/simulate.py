"""`l3proc simulate`."""

from datetime import datetime
from pathlib import Path
from typing import Any

import click

from l3proc.cli.options import FiniteRange
from l3proc.core.paths import require_local

LEVEL = FiniteRange(0, 100)
SHARE = FiniteRange(0, 1)
DAY = click.DateTime(["%Y-%m-%d"])


@click.command()
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Folder for the granules; the truth goes to DIR/truth/truth.nc.",
)
@click.option(
    "--month",
    "months",
    multiple=True,
    default=["2015-05"],
    show_default=True,
    metavar="YYYY-MM",
    help="May be repeated.",
)
@click.option("--days", type=FiniteRange(0, 31, min_open=True), help="Only each month's first days.")
@click.option("--bounds", nargs=4, type=float, metavar="W E S N", help="Only this region.")
@click.option(
    "--truth",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="A gridded salinity field, or a dated series of them as a folder or by repeating this; "
    "a built-in seeded field if not given.",
)
@click.option(
    "--mission",
    type=click.Choice(["aquarius", "smos", "smap_rss"], case_sensitive=False),
    default="aquarius",
    show_default=True,
    help="Three beams, a wide swath, or a wide swath smoothed 3 by 3.",
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@click.option(
    "--noise", "factor", type=LEVEL, default=1.0, help="Multiplies the white and along-track noise."
)
@click.option("--white", type=LEVEL, help="White noise at the equator, in psu.  [default: 0.25]")
@click.option("--along-track", type=LEVEL, help="Error shared along a pass, in psu.  [default: 0.15]")
@click.option("--along-track-km", type=FiniteRange(1), help="Its e-folding length.  [default: 500]")
@click.option("--beam-offset", type=LEVEL, help="Typical offset of a beam, in psu.  [default: 0.05]")
@click.option("--direction-offset", type=LEVEL, help="Ascending minus descending, at most.  [default: 0.1]")
@click.option("--spike-share", type=SHARE, help="Share of unflagged spikes.  [default: 0.0003]")
@click.option("--flagged-share", type=SHARE, help="Share of flagged, wrong samples.  [default: 0.05]")
@click.option(
    "--realistic",
    is_flag=True,
    help="A moving ocean and the errors of real retrievals: sets the levels from --waves to --interference.",
)
@click.option("--waves", type=LEVEL, help="RMS of westward waves of 2 to 9 weeks, in psu.")
@click.option("--instability-waves", type=LEVEL, help="Amplitude of tropical instability waves, in psu.")
@click.option("--trend", type=LEVEL, help="RMS change of the large scales in 30 days, in psu.")
@click.option("--showers", type=LEVEL, help="Mean freshening under a shower, in psu.")
@click.option("--pass-error", type=LEVEL, help="Error that the beams of a pass share, in psu.")
@click.option("--pass-error-km", type=FiniteRange(1), help="Its e-folding length.  [default: 2000]")
@click.option("--beam-drift", type=LEVEL, help="RMS drift of each beam over weeks, in psu.")
@click.option("--interference", type=LEVEL, help="Unflagged freshening of one direction in eight regions.")
@click.option("--regional-bias", type=LEVEL, help="RMS of a regional bias common to all passes, in psu.")
@click.option("--offset", type=FiniteRange(-100, 100), help="A constant added to every sample, in psu.")
@click.option(
    "--outage",
    "outages",
    nargs=2,
    multiple=True,
    type=DAY,
    metavar="FIRST LAST",
    help="No samples on these days, given as YYYY-MM-DD, or between them; may be repeated.",
)
@click.option(
    "--floats",
    "count",
    type=click.IntRange(0, 1_000_000),
    help="Write this many float values a month to DIR/truth/floats.csv.",
)
@click.option("--bad-float-share", "bad_share", type=SHARE, help="Share of wrong ones.  [default: 0.003]")
@click.option("--daily-truth", is_flag=True, help="Also write each day's mean, as DIR/truth/truth_DAY.nc.")
def simulate(
    output: Path,
    months: tuple[str, ...],
    days: float | None,
    bounds: tuple[float, ...] | None,
    truth: tuple[Path, ...],
    mission: str,
    seed: int,
    factor: float,
    realistic: bool,
    outages: tuple[tuple[datetime, datetime], ...],
    daily_truth: bool,
    **levels: float | None,
) -> None:
    """Write simulated granules in a real layout, and their truth."""
    from dataclasses import replace

    import numpy as np

    from l3proc.analysis import simulation
    from l3proc.analysis.simulation.ocean import read_series
    from l3proc.core.period import Period

    def given(defaults: Any) -> Any:
        return replace(
            defaults, **{name: levels[name] for name in vars(defaults) if levels[name] is not None}
        )

    if any(last < first for first, last in outages):
        raise click.BadParameter("the last day is before the first", param_hint="--outage")
    noise = given(simulation.Noise())
    plan = simulation.Simulation(
        months=[Period.month(month) for month in months],
        days=days,
        bounds=bounds,
        mission=mission,
        noise=replace(noise, white=factor * noise.white, along_track=factor * noise.along_track),
        seed=seed,
        motion=given(simulation.REALISTIC_MOTION if realistic else simulation.Motion()),
        biases=given(simulation.REALISTIC_BIASES if realistic else simulation.Biases()),
        outages=[(np.datetime64(first, "D"), np.datetime64(last, "D") + 1) for first, last in outages],
        floats=given(simulation.Floats()),
        daily_truth=daily_truth,
    )
    require_local(output)
    granules, truth_path = simulation.simulate(output, plan, read_series(truth) if truth else None)
    click.echo(f"{len(granules)} simulated granules: {output}\ntruth: {truth_path}")
