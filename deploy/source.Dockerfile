# Builds the same image from source, for a machine that has no Rust or does not run Linux.
# UNTESTED: the tests have no registry to pull its first stage from.
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo rustc --locked --release -p unanim --bin unanim -- -C target-feature=+crt-static -C strip=symbols \
    && mkdir /data

FROM scratch
LABEL org.opencontainers.image.title=unanim
COPY --from=build /source/target/release/unanim /unanim
COPY --from=build --chown=65532:65532 /data /data
COPY --from=build --chown=65532:65532 /data /secrets
USER 65532:65532
ENV UNANIM_DIR=/data UNANIM_LISTEN=0.0.0.0:7400
EXPOSE 7400
ENTRYPOINT ["/unanim"]
