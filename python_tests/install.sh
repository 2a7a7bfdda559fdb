#!/usr/bin/env bash
# Installs the last commit as users do, outside the checkout, and runs Figure 7 from each install.
set -euo pipefail
repository=$(git rev-parse --show-toplevel)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

install_and_run() {
  "${PYTHON:-python3}" -m venv --clear user
  user/bin/pip install -q "${TORCH:-torch}"
  user/bin/pip install -q "$1"
  user/bin/meetcuda info
  user/bin/meetcuda run fig7 --out fig7.nc --overwrite | tee printed
  grep -q "on the backend cpu:" printed
  test -f user/lib/*/site-packages/meetcuda/py.typed
}

git clone -q "$repository" source
"${PYTHON:-python3}" -m venv builder
builder/bin/pip install -q build
builder/bin/python -m build --outdir dist source  # the sdist first, then the wheel from it
install_and_run dist/*.whl
install_and_run "git+file://$repository"
echo "Both installs ran on the native kernel."
