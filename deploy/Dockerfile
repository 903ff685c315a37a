# From the top of the checkout: docker build -f deploy/Dockerfile -t mir-keyd .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags=-s -o /out/mir-keyd ./cmd/mir-keyd \
 && mkdir -p /out/lib/mir-keyd && chmod 770 /out/lib/mir-keyd

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/mir-keyd /usr/bin/mir-keyd
# Group 0 is what a container gets under an arbitrary user ID.
COPY --from=build --chown=65532:0 /out/lib /var/lib
USER 65532:65532
VOLUME /var/lib/mir-keyd
EXPOSE 8443 8471
ENTRYPOINT ["/usr/bin/mir-keyd"]
CMD ["serve"]
