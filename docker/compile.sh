#!/bin/sh
# Runs each method once on small simulated months, which leaves its compiled code in the installation.
set -eu
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

run() {
    mission=$1
    shift
    status=0
    l3proc run -i "$work/$mission" -o "$work/out" --month 2015-05 --force --quiet \
        --set grid.bounds=-60,-30,0,30 --set output.report=false "$@" || status=$?
    [ $status = 0 ] || [ $status = 3 ]  # a rejected month has been through the same code
}

l3proc simulate -o "$work/aquarius" --bounds -60 -30 0 30
l3proc simulate -o "$work/smos" --bounds -60 -30 0 30 --mission smos --days 3
for mission in aquarius smos; do
    run $mission --set output.report=true
    for method in oi spline rbf triangle; do run $mission --set mapping.method=$method; done
done
for order in 0 1 2; do
    for kernel in epanechnikov gaussian tricube; do
        run aquarius --set mapping.order=$order --set mapping.kernel=$kernel
    done
done
for setting in mapping.input=bins mapping.stretch=2 mapping.neighbours=200 mapping.robust_iterations=1 \
    mapping.land_barrier=true binning.weighting=orbit; do
    run aquarius --set $setting
done
run smos --set binning.weighting=uncertainty
