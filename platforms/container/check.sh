#!/usr/bin/env bash
# Build the image, and singularity.def's sections, without a container engine; then run both levels in each.
# Run it as root on Debian, with buildah and mmdebstrap: check.sh [TEMPLATEFLOW_FOLDER]
# Given a folder, it downloads no templates.
set -euo pipefail
templates=${1:+$(realpath "$1")}
cd "$(dirname "$0")/../.."
scripts=$PWD/platforms/container
scratch=$(mktemp -d)
chmod 755 "$scratch"
trap 'rm -rf "$scratch" build/templateflow' EXIT

buildah() { command buildah --root "$scratch/storage" --runroot "$scratch/run" --storage-driver vfs "$@"; }
# pip may have to trust a proxy that the host trusts.
inside=(--isolation chroot --volume /etc/ssl/certs/ca-certificates.crt:/run/host-ca.crt:ro)
printf '[global]\ncert = /run/host-ca.crt\n' >"$scratch/pip.conf"
inside+=(--volume "$scratch/pip.conf:/root/.pip/pip.conf:ro")

mmdebstrap --quiet --variant=minbase bookworm "$scratch/base.tar"
base=$(buildah from scratch)
buildah add --quiet "$base" "$scratch/base.tar" /
buildah commit --quiet --rm "$base" localhost/debian-base >/dev/null

arguments=(--build-arg BASE_IMAGE=localhost/debian-base)
if [ -n "$templates" ]; then
    mkdir -p build/templateflow
    cp -rL --no-preserve=mode "$templates"/tpl-* build/templateflow
    touch build/templateflow/OFFLINE
    arguments+=(--build-arg TEMPLATES=build/templateflow)
fi
buildah build "${inside[@]}" --pull-never "${arguments[@]}" --tag localhost/bids-bayesglm .
container=$(buildah from --pull-never localhost/bids-bayesglm)
root=$(buildah mount "$container")
buildah run --isolation chroot --user 4321 "$container" -- \
    "$(buildah inspect --format '{{index .OCIv1.Config.Entrypoint 0}}' "$container")" --version
buildah inspect --format '{{range .OCIv1.Config.Env}}{{println .}}{{end}}' "$container" | grep . >"$scratch/docker.env"
echo "The image holds $(du -sm "$root" | cut -f1) MB."
"$scripts/smoke.sh" "$scratch/docker" "$scripts/chroot-run.sh" "$root" "$scratch/docker.env" "$scratch/docker"

section() { awk -v name="%$1" '/^%/ {on = $1 == name; next} on && NF' singularity.def; }
container=$(buildah from --pull-never localhost/debian-base)
root=$(buildah mount "$container")
section files | while read -r source target; do
    mkdir -p "$root$(dirname "$target")"
    cp -r "$source" "$root$target"
done
[ -z "$templates" ] || cp -r build/templateflow/* "$root/opt/templateflow"
buildah run "${inside[@]}" "$container" -- sh -c "$(section post)"
section environment | sed 's/^ *export //' >"$scratch/singularity.env"
runner=("$scripts/chroot-run.sh" "$root" "$scratch/singularity.env" "$scratch/singularity")
"$scripts/smoke.sh" "$scratch/singularity" "${runner[@]}"
"${runner[@]}" ro sh -c "$(section test)"
"${runner[@]}" ro sh -c "$(section runscript)" runscript --version
echo "singularity.def's sections ran, and leave $(du -sm "$root" | cut -f1) MB."
