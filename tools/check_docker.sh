#!/bin/sh
# Build docker/Dockerfile, and run the image's own command, which solves on 2 ranks. Run it as
# `make check-docker`. Where neither Docker nor Podman can get the official base, buildah runs the
# same steps on a stand-in: a minimal Debian with conda-forge's DOLFINx. That needs root.
set -eu
# shellcheck source=tools/common.sh
. "$(dirname "$0")/common.sh"
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
trap 'exit 130' INT TERM HUP
mkdir "$work/shared"
official=$(sed -n 's/^ARG BASE=//p' docker/Dockerfile)

quietly() {
    "$@" >"$work/log" 2>&1 || fail "$(tail -n 30 "$work/log")" "This failed: $*"
}

with_engine() {
    echo "== $1, on the official base $official"
    quietly "$1" build -f docker/Dockerfile -t fraclap .
    mkdir -m 777 "$work/shared/output" # so that we may delete what the container's root writes
    "$1" run --rm -v "$work/shared:/shared:z" fraclap
}

# Its images stay in our own folder, and go with it.
in_work() {
    buildah --root "$work/images" --runroot "$work/run" --storage-driver vfs "$@"
}

make_stand_in() {
    quietly debootstrap --variant=minbase --include=ca-certificates,make bookworm "$work/root"
    # An environment works only at the path where it was made, so it keeps that in the image.
    prefix=$work/dolfinx
    sh tools/setup.sh "$prefix" 0.11
    mkdir -p "$work/root$work"
    mv "$prefix" "$work/root$prefix"
    # pip must trust what this machine trusts, as behind a company's proxy.
    trusted=/etc/ssl/certs/ca-certificates.crt
    [ ! -f "$trusted" ] || cp "$trusted" "$work/root$trusted"
    base=$(in_work from scratch)
    quietly in_work add "$base" "$work/root" /
    rm -rf --one-file-system "$work/root"
    in_work config --env "PATH=$prefix/bin:/usr/bin:/bin" --env "PIP_CERT=$trusted" "$base"
    quietly in_work commit --rm "$base" stand-in
}

with_buildah() {
    for tool in buildah debootstrap; do
        command -v "$tool" >/dev/null || fail "Neither Docker nor Podman can get $official here." \
            "To use a stand-in base, install buildah and debootstrap, and run this as root."
    done
    [ "$(id -u)" = 0 ] || fail "Neither Docker nor Podman works here, and a stand-in base needs root."
    echo "== buildah, on a stand-in base. The official base $official is NOT tested."
    make_stand_in
    quietly in_work bud --pull-never --isolation chroot --build-arg BASE=localhost/stand-in \
        -f docker/Dockerfile -t fraclap .
    command=$(in_work inspect --type image --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' fraclap)
    container=$(in_work from --pull-never fraclap)
    echo "$command"
    # shellcheck disable=SC2086
    in_work run --isolation chroot -v "$work/shared:/shared" "$container" -- $command
}

engine=
for name in docker podman; do
    if [ -z "$engine" ] && { "$name" info && "$name" pull "$official"; } >/dev/null 2>&1; then
        engine=$name
    fi
done
if [ -n "$engine" ]; then with_engine "$engine"; else with_buildah; fi
[ -s "$work/shared/output/square_bump.png" ] || fail "The image's command wrote no picture."
echo "The image was built, and its command wrote its results to the shared folder."
