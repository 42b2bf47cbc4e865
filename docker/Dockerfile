# Build from the repository's root: docker build -f docker/Dockerfile -t cdc .
ARG IMAGES=mcr.microsoft.com/dotnet

FROM ${IMAGES}/sdk:10.0 AS build
WORKDIR /source
COPY global.json Directory.Build.props Directory.Packages.props .editorconfig README.md ./
COPY src src
RUN dotnet publish src/Service -c Release -o /app && mkdir /data

FROM ${IMAGES}/aspnet:10.0
COPY --from=build /app /app
COPY --from=build --chown=1654:1654 /data /data
ENV PATH="/app:${PATH}"
USER 1654
WORKDIR /data
EXPOSE 8686
ENTRYPOINT ["cdc"]
CMD ["run", "--config", "/etc/cdc/cdc.json"]
