# Images that hold one statically linked binary and nothing else.
#
# From source, with BuildKit:         docker build --target shardns -t shardns .
#                                     docker build --target shardns-router -t shardns-router .
# From binaries built on the host:    scripts/images

# Stages that need no base image come first, since the classic builder runs every stage up to its target.
FROM scratch AS empty
WORKDIR /empty

FROM scratch AS base
# A volume mounted here inherits the owner.
COPY --from=empty --chown=65532:65532 /empty /var/lib/shardns
ENV PATH=/usr/local/bin
USER 65532:65532
EXPOSE 1053/udp 1053/tcp 1054/udp 1054/tcp 9153/tcp
LABEL org.opencontainers.image.licenses="MIT OR Apache-2.0"

FROM base AS prebuilt-shardns-router
COPY shardns-router /usr/local/bin/
ENTRYPOINT ["shardns-router"]

FROM base AS prebuilt-shardns
COPY shardns /usr/local/bin/
EXPOSE 1055/tcp 1056/tcp
ENTRYPOINT ["shardns"]

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN scripts/static-binaries /binaries

FROM base AS shardns-router
COPY --from=build /binaries/shardns-router /usr/local/bin/
ENTRYPOINT ["shardns-router"]

FROM base AS shardns
COPY --from=build /binaries/shardns /usr/local/bin/
EXPOSE 1055/tcp 1056/tcp
ENTRYPOINT ["shardns"]
