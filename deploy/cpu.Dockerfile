# From the root of the repository: docker build -f deploy/cpu.Dockerfile -t headshard:cpu .
ARG BASE_IMAGE=node:20-bookworm-slim

FROM ${BASE_IMAGE} AS build
RUN apt-get update \
 && apt-get install -y --no-install-recommends cmake g++ libgloo-dev make \
 && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/headshard
COPY . .
# With no lock file, the build does not install the development tools.
RUN npm ci --omit=dev --ignore-scripts --no-audit --no-fund && rm package-lock.json
RUN npm run compile && rm -rf build/cmake build/gloo

FROM ${BASE_IMAGE}
# pip fetches the demo model. As process 1, Node would ignore SIGTERM until it has a handler, so tini takes that place.
RUN apt-get update \
 && apt-get install -y --no-install-recommends libgloo0 python3-pip tini \
 && rm -rf /var/lib/apt/lists/*
# The sources stay, at the same path: the launcher compares them with the build, and so finds nothing to compile.
COPY --from=build /opt/headshard /opt/headshard
RUN ln -s /opt/headshard/bin/headshard.js /usr/local/bin/headshard && install -d -o 1000 -g 1000 /data
ENV HEADSHARD_CACHE_DIR=/data HEADSHARD_HOST=0.0.0.0
USER 1000:1000
EXPOSE 8000 50051 50052
ENTRYPOINT ["tini", "--", "headshard"]
CMD ["serve", "demo"]
