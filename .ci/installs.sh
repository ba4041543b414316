#!/bin/sh
# Installs the package as users do, from its tarball and from the last commit, and runs it outside the checkout.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

cd "$checkout"
tarball=$scratch/$(npm pack --silent --pack-destination "$scratch" | tail -n 1)
npx publint --strict "$tarball"
npx attw "$tarball" --ignore-rules cjs-resolves-to-esm

for source in "$tarball" "git+file://$checkout"; do
  cd "$(mktemp -d "$scratch/user.XXXXXX")"
  echo '{ "type": "module" }' >package.json
  npm install --no-audit --no-fund "$source"
  cp "$checkout/examples/main-job.js" .
  node main-job.js disk.img
  npx --no btrfs-ts check disk.img
done
