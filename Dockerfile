FROM python:3.12-slim-bookworm AS build
WORKDIR /source
RUN python -m venv /opt/sunvane
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY shared shared
COPY services services
RUN /opt/sunvane/bin/pip install --no-cache-dir --constraint requirements.lock ".[all]"

FROM python:3.12-slim-bookworm
RUN useradd --uid 10001 --no-create-home sunvane && install --directory --owner sunvane /data
COPY --from=build /opt/sunvane /opt/sunvane
ENV PATH=/opt/sunvane/bin:$PATH SUNVANE_HOST=0.0.0.0
USER 10001
WORKDIR /data
EXPOSE 8000
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
ENTRYPOINT ["sunvane"]
