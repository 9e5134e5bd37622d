# From the top of the checkout: docker build -f deploy/docker/Dockerfile -t hems .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY device_drivers device_drivers
COPY sim_devices sim_devices
COPY hil_controller hil_controller
RUN python -m venv /opt/hems && /opt/hems/bin/pip install --no-cache-dir --only-binary :all: .

FROM python:3.11-slim
COPY --from=build /opt/hems /opt/hems
RUN useradd --system --user-group --home-dir /var/lib/hems hems \
    && install -d -m 700 -o hems -g hems /var/lib/hems
USER hems
WORKDIR /var/lib/hems
ENV PATH=/opt/hems/bin:$PATH PYTHONUNBUFFERED=1
ENTRYPOINT ["hems"]
CMD ["--help"]
