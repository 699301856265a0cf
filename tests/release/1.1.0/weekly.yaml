format_version: 1
input: {paths: [aquarius]}
period: {length: 7d}
grid: {bounds: [-144, -136, -24, -16]}
mapping: {method: oi, oi: {first_guess: previous}}
qc: {signal_variance: {fail_below: null}, signal_variogram: {fail_below: null}, coverage: {fail_above: null}}
output: {directory: weekly, report: false}
