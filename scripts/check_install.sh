#!/usr/bin/env bash
# Install the last commit outside the checkout, as a wheel and by its git URL, and run the demo from each.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

python3 -m venv venv
git clone --quiet "$checkout" source
venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels ./source
rm -rf source

for package in wheels/*.whl "git+file://$checkout"; do
  venv/bin/pip install --quiet --no-compile torch==2.13.0 "$package"
  venv/bin/torchmgm demo
  venv/bin/pip uninstall --quiet --yes torchmgm
done
