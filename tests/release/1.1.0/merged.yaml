format_version: 1
input: {paths: [aquarius, smos], merge: [aquarius, smos]}
period: {length: 7d, origin: 2015-05-01}
grid: {bounds: [-142, -138, -22, -18]}
calibration: {reference: [floats]}
qc: {signal_variance: {fail_below: null}, signal_variogram: {fail_below: null}, coverage: {fail_above: null}}
output: {directory: merged, report: false}
