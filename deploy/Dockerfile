# Packs a static binary that has been built already. `deploy/image` does both.
FROM scratch
LABEL org.opencontainers.image.title=unanim
COPY unanim /unanim
# A new volume takes its owner from these folders.
COPY --chown=65532:65532 data /data
COPY --chown=65532:65532 data /secrets
USER 65532:65532
ENV UNANIM_DIR=/data UNANIM_LISTEN=0.0.0.0:7400
EXPOSE 7400
ENTRYPOINT ["/unanim"]
