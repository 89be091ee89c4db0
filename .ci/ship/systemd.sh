#!/bin/sh
# The units are valid and hardened, and the files that go with them load.
set -eu
: "${SHARDNS_BIN_DIR:?must name the folder of the binaries}"
binaries="$(cd "$SHARDNS_BIN_DIR" && pwd)"
cd "$(dirname "$0")/../../deploy/systemd"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT

"$binaries/shardns" certs "$scratch" >/dev/null
mkdir "$scratch/etc"
systemd-sysusers --root="$scratch" - <sysusers.conf
for role in node router; do
    unit="$scratch/shardns-$role.service"
    # `verify` wants the program to exist.
    sed "s|/usr/local/bin|$binaries|" "shardns-$role.service" >"$unit"
    # It only warns of a key or a value that it does not know.
    if ! complaints="$(systemd-analyze verify "$unit" 2>&1)" || [ -n "$complaints" ]; then
        echo "$complaints" >&2
        exit 1
    fi
    # An exposure of at most 2.0, of 10.
    systemd-analyze security --offline=true --threshold=20 "$unit" >"$scratch/exposure" || { cat "$scratch/exposure"; exit 1; }
    tail -n 1 "$scratch/exposure"
    grep -q "^$(sed -n 's/^User=//p' "$unit"):" "$scratch/etc/passwd"
    cp "$role.yaml" "$scratch"
    "$binaries/shardns" check --role "$role" "$scratch/$role.yaml"
done
