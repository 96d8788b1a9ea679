# The routes for traefik.yaml.
http:
  routers:
    # Something before this should check the caller, and set X-Customer and X-Plan.
    api: {entryPoints: [web], rule: "PathPrefix(`/`)", middlewares: [limit], service: api}
    commonpool:
      entryPoints: [commonpool]
      rule: "Path(`/v1/pools/api/gate`)"
      middlewares: [token, retry]
      service: commonpool
  middlewares:
    limit:
      forwardAuth:
        address: http://127.0.0.1:10001/v1/pools/api/gate?key=X-Customer&plan=X-Plan&resource=requests
        authRequestHeaders: [X-Customer, X-Plan]
    token:
      headers:
        customRequestHeaders: {Commonpool-Token: GATEWAY_TOKEN}
    retry:
      retry: {attempts: 3}
  services:
    api:
      loadBalancer:
        servers: [url: "http://127.0.0.1:8080"]
    commonpool:
      loadBalancer:
        servers: [url: "http://127.0.0.1:7472", url: "http://127.0.0.1:7482"]
