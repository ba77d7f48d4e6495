# An image with the bookkeeper, its tools and the C library. See docs/containers.md.

FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN make install DESTDIR=/stage PREFIX=/usr/local

FROM debian:bookworm-slim
COPY --from=build /stage/usr/local /usr/local
# For a backup in S3.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
RUN ldconfig && install -d -o 10001 -g 10001 /cache

# A volume's top folder may be open to all, so the bookkeeper makes one of its own inside.
ENV KV_DIR=/cache/libkv
# Kubernetes can tell that a user is not root only by a number.
USER 10001:10001
ENTRYPOINT ["kv-bookkeeper"]
