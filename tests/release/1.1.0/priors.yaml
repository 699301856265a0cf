# Priors for l3proc. Name this file under priors.file in a config.
format_version: 1
variable: sss
basis: '2,032 aquarius samples from 2015-05-01 to 2015-05-05; pass_noise, pass_scale_km
  and time_scale_days are unchanged: too few passes cross; the signal priors are unchanged:
  too little of the map stands above its noise'
white_noise: 0.2252
pass_noise: 0.15
pass_scale_km: 500.0
polar_factor: 5.483
systematic: 0.01
signal: 0.35
zonal_scale_km: 1200.0
meridional_scale_km: 700.0
eddy_signal: 0.1189
eddy_scale_km: 564.8
footprint_km: 100.0
