#!/bin/sh
# Unpacks btrfs-progs 6.14 or later, which also checks the fsync log, where test/heavy looks for it.
# It comes from Debian 12's backports. Neither the system's packages nor its apt sources change.
set -eu
cd "$(dirname "$0")/.."
target=$PWD/node_modules/.cache/btrfs-progs
[ ! -x "$target/btrfs" ] || exit 0
mkdir -p "$target"

installed=$(dpkg-query --show --showformat='${Version}' btrfs-progs 2>/dev/null || true)
if dpkg --compare-versions "$installed" ge 6.14; then
  ln -sf "$(command -v btrfs)" "$target/btrfs"
  exit 0
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
cd "$work"
mkdir -p lists/partial
echo 'deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] http://deb.debian.org/debian bookworm-backports main' >sources.list
backports() {
  apt-get --quiet -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=- \
    -o Dir::State::Lists="$work/lists" -o Dir::Cache="$work" "$@"
}
backports update
backports download btrfs-progs/bookworm-backports
dpkg --extract btrfs-progs_*.deb unpacked
cp "$(find unpacked -type f -path '*bin/btrfs')" "$target/btrfs"
"$target/btrfs" --version
