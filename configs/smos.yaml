# SMOS Level 2 ocean salinity (MIR_OSUDP2) as netCDF, plain or zipped.
# Copy this file and set the two paths. `l3proc init` writes one that explains every key.

input:
  paths: ~/data/smos/l2  # files, folders and globs; relative ones start at this file
  format: smos  # files of other missions in those folders are left out

# Most of the screening of ESA's Climate Change Initiative (sea surface salinity, version 3), beside ESA's own flags.
# A rule is skipped, with a warning, for a subset that lacks its variable.
screening:
  max_uncertainty: 3  # psu
  rules:
    - {variable: X_swath, min: -415, max: 415}  # km from the track; the swath's edges are twice as noisy
    - {variable: Dg_chi2_corr, max: 9}  # the retrieval's misfit
    - {variable: WS, max: 16}  # wind, in m/s
    - {variable: A_card, min: 42}  # the pseudo-dielectric constant, which sea ice lowers

binning:
  weighting: uncertainty  # each sample states its own error

grid:
  resolution: 0.25

mapping:
  order: 1
  bandwidth_km: 75  # a wide swath leaves no gaps to bridge; raise it for a smoother map

priors:
  # Monthly maps differ from gridded in situ data by 0.2 in most of the open sea ("Comparative analysis between
  # sea surface salinity derived from SMOS satellite retrievals and in situ measurements"). That is for Level 3
  # maps, without the regions of large bias, so Level 2 needs at least this.
  systematic: 0.2  # psu: the bias that all passes share

schedule:
  latency_days: 7  # raise it if your granules arrive later than this after a month's end

output:
  directory: ~/data/smos/l3
