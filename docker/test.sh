#!/usr/bin/env bash
# Builds the image with buildah, on a local Debian base and from a folder of wheels, and runs it as a
# locked-down cluster would. Needs root, buildah and debootstrap, but no Docker engine or image registry.
# Set WORK to a folder to keep the base and the wheels between runs.
set -euo pipefail
cd "$(dirname "$0")/.."
export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot
for tool in buildah debootstrap; do
    command -v $tool >/dev/null || { echo "$tool is needed: apt-get install buildah debootstrap" >&2; exit 1; }
done

scratch=$(mktemp -d)
chmod 755 "$scratch"
trap 'rm -rf "$scratch"' EXIT
work=${WORK:-$scratch}
buildah() { command buildah --root "$scratch/storage" --runroot "$scratch/run" "$@"; }
fail() { echo "FAILED: $*" >&2; exit 1; }

echo "== The base and the wheels"
[ -x "$work/root/usr/bin/python3" ] ||
    debootstrap --variant=minbase --include=python3,python3-venv bookworm "$work/root" >/dev/null
base=$(buildah from scratch)
buildah add --quiet "$base" "$work/root" /
buildah commit --quiet --rm "$base" localhost/l3proc-base
"${PYTHON:-python3}" -m pip download --quiet --disable-pip-version-check --only-binary :all: \
    -r docker/requirements.txt -d "$work/wheels"
mkdir "$scratch/context"
tar -c --exclude __pycache__ docker l3proc pyproject.toml README.md LICENSE | tar -x -C "$scratch/context"
cp -r "$work/wheels" "$scratch/context/docker/"

echo "== The image"
buildah build --pull-never --build-arg BASE=localhost/l3proc-base --build-arg PIP_NO_INDEX=1 \
    -f "$scratch/context/docker/Dockerfile" -t localhost/l3proc "$scratch/context"
container=$(buildah from --pull-never localhost/l3proc)
[ "$(buildah run "$container" -- id -u)" != 0 ] || fail "the image's user is root"

echo "== The sample data, as an unknown user with no HOME and nothing writable but the output"
install -d -m 777 "$scratch/out"
install -d -m 755 "$scratch/nothing"
inside() {
    buildah run --user 4242:4242 -v "$scratch/nothing:/tmp:ro" -v "$scratch/nothing:/var/tmp:ro" \
        -v "$PWD/sample_data:/data/sample_data:ro" -v "$PWD/configs:/data/configs:ro" \
        -v "$scratch/out:/data/out" "$container" -- env -u HOME "$@"
}
writable=$(inside find / -xdev -type d -writable -not -path /data/out -not -path '/dev/*' 2>/dev/null || true)
echo "writable besides the output: ${writable:-nothing}"
! grep -qE '^/(opt|usr|home|root|tmp)' <<<"$writable" || fail "the installation can be written to"
inside l3proc run configs/sample.yaml -o out --log-file out/run.log 2>"$scratch/stderr" ||
    fail "$(cat "$scratch/stderr")"
for ending in nc qc.json png html; do
    [ "$(stat -c %u "$scratch"/out/*_2015-05.$ending)" = 4242 ] || fail "no .$ending by that user"
done
! grep -i warning "$scratch/stderr" || fail "the run gave warnings"
! grep ' compiled ' "$scratch/out/run.log" || fail "the image lacks compiled code"

echo "== Exports"
inside l3proc export out -o out/maps.zarr
inside l3proc export out -o out/gis --variable sss
[ -s "$scratch/out/maps.zarr/sss/0.0.0" ] || fail "no Zarr store"
[ -s "$(echo "$scratch"/out/gis/*.sss.tif)" ] || fail "no GeoTIFF"

echo "== SIGTERM in the middle of a month"
before=$(cksum "$scratch"/out/*_2015-05.*)
status=0
inside sh -c 'l3proc run configs/sample.yaml -o out --force --quiet &
    for _ in $(seq 3000); do [ -d out/.l3proc/staging ] && break; sleep 0.01; done
    kill -TERM $! && wait $!' || status=$?
[ $status = 143 ] || fail "exit status $status, not 143"
[ "$before" = "$(cksum "$scratch"/out/*_2015-05.*)" ] || fail "the product changed"
[ ! -e "$scratch/out/.l3proc/staging" ] || fail "unfinished files were left"
echo "The image passed."
