#!/bin/sh
# The router is built from no cache, trie or gossip code.
set -eu
cd "$(dirname "$0")/../.."

packages() {
    cargo tree --locked --edges normal --prefix none --format '{p}' --package "$1"
}

router="$(packages shardns-router)"
whole="$(packages shardns)"
for package in shardns-cache shardns-node cedarwood foca; do
    # A package that was renamed would otherwise pass for ever.
    echo "$whole" | grep -q "^$package " || { echo "shardns no longer uses $package; update this list" >&2; exit 1; }
    if echo "$router" | grep "^$package "; then
        echo "shardns-router depends on $package" >&2
        exit 1
    fi
done
echo "ok: the router has no cache, trie or gossip code"
