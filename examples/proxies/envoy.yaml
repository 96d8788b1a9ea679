# Envoy on port 10000, in front of a service on 8080, with the pool `api` of replicas on 7470 and 7480.
static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: api
                route_config:
                  virtual_hosts:
                    - name: api
                      domains: ["*"]
                      routes:
                        - {match: {prefix: /}, route: {cluster: service}}
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: api
                      timeout: 0.02s
                      failure_mode_deny: false
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service:
                          envoy_grpc: {cluster_name: commonpool}
                          # A call to a replica that has just died goes to the other.
                          retry_policy:
                            retry_on: connect-failure,refused-stream,reset,unavailable
                            num_retries: 3
                            # Envoy gives up on a try after `max_interval`, and a slow call that
                            # is sent again counts twice. So keep this above `timeout`.
                            retry_back_off: {base_interval: 0.001s, max_interval: 60s}
                          # For a broker with tokens:
                          # initial_metadata: [{key: authorization, value: Bearer GATEWAY_TOKEN}]
                      # A filter before this one should check the caller and set these two headers.
                      rate_limits:
                        # One request, for the tenant and for the customer.
                        - actions:
                            - generic_key: {descriptor_key: resource, descriptor_value: requests}
                            - &tenant
                              request_headers: {header_name: x-tenant, descriptor_key: tenant, skip_if_absent: true}
                            - request_headers: {header_name: x-customer, descriptor_key: key, skip_if_absent: true}
                        # Some tokens must be left.
                        - actions: &tokens
                            - generic_key: {descriptor_key: resource, descriptor_value: tokens}
                            - *tenant
                          hits_addend: {number: 0}
                        # After the response, the tokens that it says it used.
                        - actions: *tokens
                          hits_addend: {format: "%RESP(x-tokens-used)%"}
                          apply_on_stream_done: true
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: service
      load_assignment:
        cluster_name: service
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8080}}}
    - name: commonpool
      connect_timeout: 0.25s
      health_checks:
        - grpc_health_check: {}
          interval: 1s
          no_traffic_interval: 1s
          timeout: 1s
          unhealthy_threshold: 1
          healthy_threshold: 1
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: commonpool
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 7470}}}
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 7480}}}
