# From the root of the repository: docker build -f deploy/cuda.Dockerfile -t headshard:cuda .
# Building needs no GPU. Running needs NVIDIA driver 580 or later.
ARG BASE_IMAGE=node:20-bookworm-slim

FROM ${BASE_IMAGE} AS build
RUN apt-get update \
 && apt-get install -y --no-install-recommends cmake g++ libgloo-dev make python3-pip \
 && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/headshard
COPY . .
# With no lock file, the build does not install the development tools.
RUN npm ci --omit=dev --ignore-scripts --no-audit --no-fund && rm package-lock.json
RUN npm run compile && rm -rf build/cmake build/gloo
# The build fetches NVIDIA's pinned packages. Of those, ranks load only cuBLAS and NCCL.
RUN HEADSHARD_CACHE_DIR=/opt/nvidia npm run compile -- --cuda \
 && rm -rf build/cuda \
 && find /opt/nvidia -type f ! -name 'libcublas*.so.*' ! -name 'libnccl.so.*' ! -iname 'license*' -delete

FROM ${BASE_IMAGE}
# pip fetches the demo model. As process 1, Node would ignore SIGTERM until it has a handler, so tini takes that place.
# NCCL reaches InfiniBand and RoCE through the verbs providers.
RUN apt-get update \
 && apt-get install -y --no-install-recommends ibverbs-providers libgloo0 python3-pip tini \
 && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/nvidia /opt/nvidia
# The sources stay, at the same path: the launcher compares them with the build, and so finds nothing to compile.
COPY --from=build /opt/headshard /opt/headshard
RUN ln -s /opt/headshard/bin/headshard.js /usr/local/bin/headshard && install -d -o 1000 -g 1000 /data
ENV HEADSHARD_CACHE_DIR=/data HEADSHARD_HOST=0.0.0.0
ENV HEADSHARD_CUDA_ADDON=/opt/headshard/build/native/headshard-cuda.node
# Some clusters mount the driver's libraries here and do not tell the loader.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility LD_LIBRARY_PATH=/usr/local/nvidia/lib64
USER 1000:1000
EXPOSE 8000 50051 50052
ENTRYPOINT ["tini", "--", "headshard"]
CMD ["serve", "demo"]
