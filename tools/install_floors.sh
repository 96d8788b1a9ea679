#!/bin/sh
# Usage: install_floors.sh DIRECTORY LOCK PROJECT
# Installs a project, with the libraries in a lock file, in a new virtual environment. The file
# `stamp` there says that it is whole.
set -eu
directory=$1 lock=$2 project=$3
rm -rf "$directory"

# The oldest numpy, grpcio and matplotlib that we support have no wheels for Python 3.13 or later.
for python in python python3.11 python3.12; do
    "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info[:2] not in [(3, 11), (3, 12)])' \
        2>/dev/null || continue
    echo "Installing $lock into $directory" >&2
    "$python" -m venv "$directory"
    set -- "$directory/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps
    "$@" --no-compile --only-binary :all: --require-hashes --requirement "$lock"
    "$@" --editable "$project"
    touch "$directory/stamp"
    exit 0
done
echo "There is no Python 3.11 or 3.12 on PATH; install one to use $lock." >&2
