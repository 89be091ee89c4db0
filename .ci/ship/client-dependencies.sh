#!/bin/sh
# The client is built from fewer than 25 crates, counting itself, build dependencies and procedural macros.
set -eu
cd "$(dirname "$0")/../.."

limit=25
for features in "" tokio; do
    tree="$(cargo tree --locked --edges normal,build --prefix none --format '{p}' \
        --package shardns-client --features "$features")"
    crates="$(echo "$tree" | cut -d ' ' -f 1,2 | sort -u)"
    count="$(echo "$crates" | wc -l)"
    if [ "$count" -ge "$limit" ]; then
        echo "$crates" >&2
        echo "shardns-client with features [$features] takes $count crates; it must stay under $limit" >&2
        exit 1
    fi
    echo "ok: the client with features [$features] takes $count crates"
done
