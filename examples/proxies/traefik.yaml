# Traefik on port 10000, in front of a service on 8080, with the pool `api` of replicas on 7472 and 7482.
global: {checkNewVersion: false, sendAnonymousUsage: false}
entryPoints:
  web: {address: "127.0.0.1:10000"}
  # forwardAuth takes one address, so Traefik balances the replicas itself, here. In Kubernetes,
  # give forwardAuth the Service's address in place of this.
  commonpool: {address: "127.0.0.1:10001"}
providers:
  file: {filename: traefik-routes.yaml}
