#!/bin/sh
# Usage: install_floors.sh DIRECTORY
# Installs Commonpool, with requirements/floors.txt, in a new virtual environment. The file `stamp`
# there says that it is whole.
set -eu
directory=$1
rm -rf "$directory"

# The oldest numpy and matplotlib that we support have no wheels for Python 3.13 or later.
for python in python python3.11 python3.12; do
    "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info[:2] not in [(3, 11), (3, 12)])' \
        2>/dev/null || continue
    echo "Installing requirements/floors.txt into $directory" >&2
    "$python" -m venv "$directory"
    set -- "$directory/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps
    "$@" --no-compile --only-binary :all: --require-hashes --requirement requirements/floors.txt
    "$@" --editable .
    touch "$directory/stamp"
    exit 0
done
echo "There is no Python 3.11 or 3.12 on PATH; install one to run the floors' tests." >&2
