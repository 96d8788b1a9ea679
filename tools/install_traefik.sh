#!/bin/sh
# Usage: install_traefik.sh VENV
# Puts conda-forge's build of Traefik in VENV/bin, since Debian has none.
set -eu

if ! command -v micromamba >/dev/null; then
    echo "There is no traefik on PATH; install it or micromamba to run its example's test." >&2
    exit 0
fi
echo "Installing traefik into $1/bin" >&2
micromamba create --quiet --yes --prefix "$(cd "$1" && pwd)/traefik" --channel conda-forge traefik=3.7.1
ln -sf ../traefik/bin/traefik "$1/bin/traefik"
