#!/usr/bin/env bash
# Builds the Dockerfile without a Docker engine, and runs the main job in the image on 8 ranks: as
# a user without a name or a home, on a read-only root. Needs root, mmdebstrap and buildah.
#
#   containers/check_image.sh FOLDER [base] [build] [job]
#
# FOLDER takes about 15 GB. BUILD_FLAGS go to buildah, JOB_FLAGS to pdeopt. If pip needs a CA bundle
# here, name it in PIP_CERT: it is mounted for the build, and stays out of the image.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${1:?usage: check_image.sh FOLDER [base] [build] [job]}"
work=$(cd "$1" && pwd)
shift
export BUILDAH_ISOLATION=chroot

images() {
    buildah --root "$work/storage" --runroot "$work/state" --storage-driver "${DRIVER:-vfs}" "$@"
}

base() {
    mmdebstrap --quiet --variant=apt trixie "$work/base.tar"
    local container
    container=$(images from scratch)
    images add --quiet "$container" "$work/base.tar" /
    images config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    images commit --quiet --rm "$container" localhost/debian-base
}

build() {
    local flags
    read -ra flags <<<"${BUILD_FLAGS:-}"
    if [[ ${PIP_CERT:-} ]]; then
        printf '[global]\ncert = /run/ca.crt\n' >"$work/pip.conf"
        flags+=(--volume "$PIP_CERT:/run/ca.crt:ro" --volume "$work/pip.conf:/etc/pip.conf:ro")
    fi
    images bud --layers --pull-never --build-arg BASE=localhost/debian-base --tag localhost/pdeopt \
        --file "$root/containers/Dockerfile" "${flags[@]}" "$root"
}

job() {
    local container variables flags out
    read -ra flags <<<"${JOB_FLAGS:-}"
    container=$(images from --pull-never localhost/pdeopt)
    mapfile -t variables < <(images inspect --format \
        '{{range .OCIv1.Config.Env}}{{println .}}{{end}}' "$container" | grep .)
    out=$(mktemp -d "$work/job.XXXX")
    chmod 777 "$out"
    unshare --mount bash -euo pipefail -s "$(images mount "$container")" "$out" "${variables[@]}" \
        bash -ec 'cd /work
            if touch /probe 2>/dev/null; then exit 1; fi
            mpirun -n 8 python -m pdeopt beam_svrg --out run "$@"
            # Compiling a form leaves an object file; the image has none.
            if find /tmp -name "*.o" | grep .; then echo "forms were not compiled ahead"; exit 1; fi
            pdeopt doctor' \
        job "${flags[@]}" <<'END'
image=$1
mount --bind "$image" "$image"
mount --rbind /dev "$image/dev"
mount --rbind /sys "$image/sys"
mount --rbind /proc "$image/proc"
mount -t tmpfs -o size=1g tmpfs "$image/dev/shm"
mount -t tmpfs tmpfs "$image/tmp"
mount --bind "$2" "$image/work"
mount -o remount,bind,ro "$image"
exec chroot --userspec=4321:4321 "$image" env -i "${@:3}" </dev/null
END
    images rm "$container" >/dev/null
    grep -E '"status": "(budget|converged)"' "$out/run/summary.json"
    echo "The main job ran in the image. Its folder is $out/run"
}

(($#)) || set -- base build job
for step; do "$step"; done
