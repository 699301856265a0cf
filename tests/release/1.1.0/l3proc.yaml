# l3proc config. To change a default, remove the # before its key. Paths start at this file.

## Version of the config's layout.
format_version: 1

## What to read.
input:
  ## Files, folders (searched recursively) and globs, on disk or at URLs.
  paths: [aquarius]
  ## The files' format; `auto` recognises each by its content.
  # format: auto
  ## The missions to merge, as `[aquarius, smos]`; the first sets the level. An entry may also be a `format`
  ## with its own `screening` and `priors`.
  # merge: []
  ## The field to map, by name, group path or column; the salinity if not given.
  # variable: null
  ## Its units, where the files state none or the wrong ones.
  # units: null
  ## The variable or column with each sample's random error.
  # uncertainty: null
  ## The longitude of `cf` or `table` input, if not found.
  # longitude: null
  ## The latitude of `cf` or `table` input, if not found.
  # latitude: null
  ## The time of `cf` or `table` input, if not found.
  # time: null
  ## What a numeric time counts, as in `seconds since 1970-01-01`, if that is not stated.
  # time_units: null
  ## How a table's dates such as 03/04/2015 are read.
  # date_order: auto
  ## A table's decimal mark.
  # decimal: auto

## Which samples to keep.
screening:
  ## False keeps every sample with a value, a position and a time.
  # enabled: true
  ## The passes to keep.
  # direction: all
  ## The beams (Aquarius, 1 to 3) or looks (RSS, 1 and 2) to keep; all if not given.
  # beams: null
  ## Apply the producer's quality flags.
  # flags: true
  ## Further tests: a `variable` with `min`, `max`, `values`, `bits_clear` or `bits_set`.
  # rules: []
  ## Lowest and highest value kept; 1 to 45 for salinity if not given.
  # valid_range: null
  ## Drop samples that state a larger error.
  # max_uncertainty: null
  ## Drop samples that stand far from their neighbours.
  # spikes: true
  ## How far, in local robust standard deviations.
  # spike_sigmas: 4.5
  ## No smaller departure is a spike; 1.5 for salinity if not given. Other variables are searched for spikes
  ## only when it is given.
  # spike_floor: null

## Offsets between tracks.
stripes:
  ## Remove offsets between beams and between pass directions, and the errors below.
  # enabled: true
  ## With fewer crossovers, nothing is removed.
  # min_crossovers: 500
  ## Remove the slowly varying error that a pass's beams share.
  # pass_errors: true
  ## Remove each beam's drift from the others over weeks.
  # beam_drift: true
  ## Remove regional differences between the directions, as from interference.
  # regional_directions: true

## The bias against floats and ships.
calibration:
  ## Files, folders and globs of floats, ships or tables to calibrate against.
  # reference: []
  ## Their variable or column; the salinity if not given.
  # variable: null
  ## Samples this near a reference value are matched.
  # radius_km: 150
  ## And this near in time, before or after it.
  # window_days: 7
  ## Also use the matchups in the products that end less than this long before the period. With 0, periods do
  ## not wait for each other.
  # earlier_days: 28

## The time that a map covers.
period:
  ## `month`, `season` (DJF, MAM, JJA, SON), `year`, a number of days such as `7d`, or `all`: one map from
  ## `--from` to `--to`, or of the whole input.
  # length: month
  ## Days from the start of one period of days to the next; the length if not given, and shorter for running
  ## means.
  # step_days: null
  ## A day on which a period of days starts.
  # origin: 2001-01-01
  ## Also use samples this many days before and after the period. The map is still the period's mean.
  # margin_days: 0

## The cells of the map.
grid:
  ## Cell size in degrees.
  # resolution: 1
  ## West, east, south, north; may cross 180. The globe if not given.
  bounds: [-144, -136, -24, -16]
  ## `ocean`, `none`, or a gridded file whose zero or missing cells are left out.
  # mask: ocean

## The bin average.
binning:
  ## `sample`: all alike. `orbit`: NASA's rule, each orbit by the root of its count. `uncertainty`: by the
  ## inverse of the stated variance.
  # weighting: sample

## The mapped field.
mapping:
  ## The mapping method.
  # method: local
  ## Order of the local polynomial.
  # order: 1
  ## How a sample's weight falls with distance in the local fit.
  # kernel: epanechnikov
  ## Where the kernel reaches zero, or twice the Gaussian's sigma; from 1 to 2000. `auto` takes the bandwidth
  ## with the least estimated error.
  bandwidth_km: 250
  ## How far from data `oi`, `spline`, `rbf`, `wavelet` and `slepian` give values; the bandwidth if not given.
  # reach_km: null
  ## What the local fit takes: the samples, or the bin means at their centroids.
  # input: samples
  ## Ratio of the kernel's long axis to its short one; its area is kept.
  # stretch: 1
  ## Direction of the long axis, anticlockwise from east.
  # rotation_degrees: 0
  ## Gridded file of bandwidths in km; `bandwidth_km` holds where it has none.
  # bandwidth_map: null
  ## Widen each cell's kernel until it holds this many samples.
  # neighbours: null
  ## Lower limit of a varying bandwidth.
  # min_bandwidth_km: 50
  ## Upper limit of a varying bandwidth.
  # max_bandwidth_km: 500
  ## What the local fit minimises. `absolute`, the 1-norm, resists outliers.
  # loss: squared
  ## LOESS iterations that discount outliers.
  # robust_iterations: 0
  ## Keep samples from reaching across land in the local fit.
  # land_barrier: false
  oi:
    ## `mean` or `trend`: estimated in each window, as in kriging. `climatology`: the file in
    ## `priors.climatology`. `previous`: the previous period's product. Where those have no value, `mean`.
    # first_guess: mean
  spline:
    ## Roughness penalty; by generalised cross-validation if not given.
    # smoothing: null
  rbf:
    ## Radius of the multiquadric's rounded tip.
    # shape_km: 50
    ## Roughness penalty; by generalised cross-validation if not given.
    # smoothing: null
  triangle:
    ## A triangle with a longer side spans a data void.
    # max_edge_km: 300

## Expected noise and signal.
priors:
  ## A sample's white noise at the equator.
  # white_noise: null
  ## The error shared along a pass, at the equator.
  # pass_noise: null
  ## E-folding length of that shared error.
  # pass_scale_km: null
  ## Noise at the poles over noise at the equator; it grows as sin^4(latitude).
  # polar_factor: null
  ## Error that no averaging removes; it adds to what the granules state.
  # systematic: null
  ## Typical anomaly about the large-scale mean.
  # signal: null
  ## East-west e-folding length of the signal.
  # zonal_scale_km: null
  ## North-south e-folding length of it.
  # meridional_scale_km: null
  ## Typical size of the signal's small-scale part.
  # eddy_signal: null
  ## Length scale of that part.
  # eddy_scale_km: null
  ## Time scale of that part; 20 if not given.
  # time_scale_days: null
  ## Half-power width of a sample's footprint.
  # footprint_km: null
  ## A file written by `l3proc priors`.
  file: priors.yaml
  ## Gridded file that anomalies are taken about; a fitted large-scale mean if not given.
  # climatology: null

## When to warn and when to reject.
qc:
  ## The accuracy requirement; if not given, 0.2 for a month of salinity.
  # required_rms: null
  ## The residuals' variance over the noise prior's.
  # residual_variance: {warn_below: 0.2, warn_above: 4, fail_above: 8}
  ## The residuals' covariance along track over the prior's.
  # along_track_covariance: {warn_above: 4, fail_above: 10}
  ## The worst day's offset from the other days over the prior's shared error.
  # daily_offset: {warn_above: 2, fail_above: 4}
  ## The variance of the map's anomalies over the signal prior's.
  # signal_variance: {warn_below: 0.15, warn_above: 10, fail_below: 0.03}
  ## The map's variogram over the signal prior's.
  # signal_variogram: {warn_below: 0.15, warn_above: 10, fail_below: 0.03}
  ## The share of the unmasked area that is mapped.
  # coverage: {warn_below: 0.7}
  ## The share of the period that lies near a sample's time.
  # time_coverage: {warn_below: 0.8}
  ## The share of withheld data inside the 95 % interval of its prediction.
  # held_out: {warn_below: 0.85}
  ## The decorrelation scale of mapped white noise over the bandwidth.
  # noise_decorrelation: {warn_below: 0.6, warn_above: 1.4}
  ## The share of the map's finest detail that follows the tracks.
  # track_imprint: {warn_above: 0.5}
  ## The estimated RMS error over the requirement.
  # rms_error: {warn_above: 1}
  ## The misfit to withheld platforms after calibration over that before.
  # reference: {warn_above: 1.05}
  ## Share of the period's files that could not be read.
  # skipped_files: {warn_above: 0.02, fail_above: 0.5}

## When a period is due.
schedule:
  ## Days after the end of a period and its margin before it is made without being named.
  # latency_days: 7
  ## How long to wait while a Dask cluster has no workers; if not given, 60 for the first worker, and 1 once
  ## the last has gone.
  # worker_wait_minutes: null

## What to write, and where.
output:
  ## Folder for the products.
  directory: out
  ## Start of each file's name; format and variable, as in `smos_sss`, if not given.
  # name: null
  ## Also write the picture and the page.
  # report: true
  ## File to which each run appends its log.
  # log_file: null
  ## Global attributes of your own, such as `creator_name`.
  # attributes: {}
