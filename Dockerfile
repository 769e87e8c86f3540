FROM node:22-bookworm-slim AS build
WORKDIR /src
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts
COPY . .
RUN node scripts/build.js --release

# Pebble and BIND, for docker-compose.yml.
FROM build AS lab
RUN apt-get update \
  && apt-get install -y --no-install-recommends pebble bind9 \
  && rm -rf /var/lib/apt/lists/*
CMD ["node", "pebble/serve.js", "/lab"]

# dist/ holds every dependency, so this image needs no node_modules.
FROM node:22-bookworm-slim AS certkeep
COPY --from=build /src/package.json /src/LICENSE /opt/certkeep/
COPY --from=build /src/dist /opt/certkeep/dist
RUN ln -s /opt/certkeep/dist/certkeep.cjs /usr/local/bin/certkeep
VOLUME /var/lib/acme
ENTRYPOINT ["certkeep"]
CMD ["daemon"]
