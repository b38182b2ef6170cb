FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts
COPY tsconfig.json ./
COPY scripts scripts
COPY proto proto
COPY src src
RUN node scripts/build.mjs && npm prune --omit=dev --ignore-scripts

FROM node:24-slim
WORKDIR /app
COPY package.json ./
COPY proto proto
COPY envoy/limits envoy/limits
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY envoy/ratelimit.sh /bin/ratelimit
RUN chmod 755 /bin/ratelimit && ln -s /app/dist/cli/main.js /usr/local/bin/tokenwell
# The user of envoyproxy/ratelimit's image, by number so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 8080 8081 6070
# With no command, or with only flags, it stands in for that image. `tokenwell serve …` runs it with its own defaults.
ENTRYPOINT ["/bin/ratelimit"]
