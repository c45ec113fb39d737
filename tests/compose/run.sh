#!/bin/sh
# Runs the compose tests: with Docker where an engine answers, else with podman, as root, inside
# a network namespace of its own. Usage: run.sh PYTHON [pytest options]
set -eu
python=$1
shift

if docker info >/dev/null 2>&1 && docker compose version >/dev/null 2>&1; then
    COMPOSE_ENGINE=docker exec "$python" -m pytest -m compose tests/compose "$@"
fi

packages="podman podman-compose runc netavark aardvark-dns iptables iproute2 debootstrap"
if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
    echo "test-compose needs Docker with its compose plugin, or else root on Debian," >&2
    echo "where it installs: $packages" >&2
    exit 2
fi
if [ "$(dpkg-query -W -f '${db:Status-Status}\n' $packages 2>&1 | sort -u)" != installed ]; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages
fi

# The namespace has no network, so the base image is made here and holds the wheels to install.
work=${XDG_CACHE_HOME:-$HOME/.cache}/llrfdiag-compose
root=$work/root
if [ ! -e "$work/root.done" ]; then
    rm -rf "$root"
    mkdir -p "$root"
    echo "Making a base image with debootstrap, in $root" >&2
    unshare --mount debootstrap --variant=minbase --include=python3,python3-venv bookworm "$root" \
        >"$work/debootstrap.log"
    rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/*
    printf '[global]\nno-index = true\nfind-links = /wheels\n' >"$root/etc/pip.conf"
    touch "$work/root.done"
fi
if ! cmp -s pyproject.toml "$work/pyproject.done"; then
    rm -rf "$root/wheels"
    "$python" -c "
import tomllib
project = tomllib.load(open('pyproject.toml', 'rb'))
print(*project['project']['dependencies'], *project['build-system']['requires'], sep='\n')" \
        >"$work/requirements.txt"
    "$python" -m pip download --quiet --python-version 3.11 --only-binary :all: \
        --requirement "$work/requirements.txt" --dest "$root/wheels"
    cp pyproject.toml "$work/pyproject.done"
fi

# podman's images, volumes and networks are kept apart from any others, and removed afterwards.
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
trap 'exit 130' INT TERM
cat >"$scratch/containers.conf" <<END
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "$scratch/tmp"
[network]
network_backend = "netavark"
network_config_dir = "$scratch/networks"
END
cat >"$scratch/storage.conf" <<END
[storage]
driver = "${STORAGE_DRIVER:-overlay}"
graphroot = "$scratch/storage"
runroot = "$scratch/run"
END
export CONTAINERS_CONF="$scratch/containers.conf" CONTAINERS_STORAGE_CONF="$scratch/storage.conf"
export COMPOSE_ENGINE=podman BASE_IMAGE=localhost/llrfdiag-base BUILDAH_LAYERS=false
unshare --net --mount sh -ec '
    ip link set lo up
    tar -C "$0" -c . | podman import --quiet --change "ENV PATH=/usr/sbin:/usr/bin" - "$BASE_IMAGE"
    exec "$@"' "$root" "$python" -m pytest -m compose tests/compose "$@"
