# From the repository's root: docker build -f deploy/Dockerfile -t fedab:local .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md constraints.txt ./
COPY common common
COPY client client
COPY server server
COPY cli cli
RUN python -m venv /opt/fedab \
    && /opt/fedab/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres]"

FROM python:3.11-slim-bookworm
# 999 is also the postgres image's user, which must own the TLS key that `fedab certs` writes.
# A new volume takes its owner from the folder on which it is mounted.
RUN groupadd --gid 999 fedab \
    && useradd --system --uid 999 --gid 999 --home-dir /var/lib/fedab fedab \
    && install -d -o fedab -g fedab /var/lib/fedab /etc/fedab/aggregator /etc/fedab/estimator \
        /etc/fedab/postgres /etc/fedab/analyst /etc/fedab/device /etc/fedab/dashboard \
        /etc/fedab/trustee /etc/fedab/trustee-client /var/lib/fedab-trustee /var/lib/fedab-public
COPY --from=build /opt/fedab /opt/fedab
ENV PATH=/opt/fedab/bin:$PATH PYTHONUNBUFFERED=1
USER 999:999
WORKDIR /var/lib/fedab
EXPOSE 7070 7071 7072 7080 7090
ENTRYPOINT ["fedab"]
CMD ["--help"]
