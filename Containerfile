# `make image` builds this from the Debian package, so BASE must be the system that built it.
ARG BASE=debian:12-slim
FROM $BASE

COPY stripestore.deb /tmp/
# The user's number is fixed, so that a host's directories can be given to it.
RUN groupadd --gid 10001 stripestore \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /var/lib/stripestore \
        --shell /usr/sbin/nologin stripestore \
    && install -d -m 0700 -o stripestore -g stripestore /data /var/lib/stripestore \
    && apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        /tmp/stripestore.deb $(dpkg-deb --field /tmp/stripestore.deb Recommends | tr -d ,) \
    && apt-get clean \
    && rm -rf /tmp/stripestore.deb /var/lib/apt/lists/*

USER 10001:10001
ENV STRIPESTORE_DIR=/data
VOLUME /data
EXPOSE 9000
HEALTHCHECK --interval=10s --timeout=10s --start-period=5m CMD ["storectl", "health"]
ENTRYPOINT ["storectl"]
CMD ["server", "/data"]
