#!/usr/bin/env bash
# Install those of the named Debian packages that are missing, and say which.
# With --refresh, only update the package lists.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    [ "$1" = --refresh ] && exit 1
    echo "No apt-get here. Make sure that you have the equivalents of: $*" >&2
    exit 0
fi

apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq)
[ "$(id -u)" = 0 ] || apt=(sudo "${apt[@]}")
[ "$1" = --refresh ] && exec "${apt[@]}" update

missing=()
for package in "$@"; do
    status=$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null || true)
    [ "$status" = installed ] || missing+=("$package")
done
if [ ${#missing[@]} -gt 0 ]; then
    echo "Installing with apt-get: ${missing[*]}"
    "${apt[@]}" update
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
fi
