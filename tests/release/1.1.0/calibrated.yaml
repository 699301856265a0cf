format_version: 1
input: {paths: [aquarius]}
period: {length: 7d, margin_days: 1}
grid: {bounds: [-144, -136, -24, -16]}
calibration: {reference: [floats]}
qc: {signal_variance: {fail_below: null}, signal_variogram: {fail_below: null}, coverage: {fail_above: null}}
output: {directory: calibrated, report: false}
