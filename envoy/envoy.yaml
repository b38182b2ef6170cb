# Envoy on 127.0.0.1:10000, limited by `tokenwell serve` with the example limits:
#
#   envoy -c envoy/envoy.yaml
#   curl -i -H 'x-user: ada' 127.0.0.1:10000/
#   curl -i -H 'x-tenant: acme' 127.0.0.1:10000/
static_resources:
  listeners:
    - name: front
      address:
        socket_address: { address: 127.0.0.1, port_value: 10000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: front
                max_request_headers_kb: 96
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: app }
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: demo
                      # Envoy's default is 20 ms, and a call that takes longer lets the request through.
                      # The first call also has to connect.
                      timeout: 1s
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service:
                          envoy_grpc: { cluster_name: tokenwell }
                      # Listed here, not on the route, where Envoy would ignore `hits_addend`.
                      rate_limits:
                        - actions:
                            - request_headers: { header_name: x-user, descriptor_key: user }
                        # A tenant's budget is looked at before the request, and charged after it.
                        - actions:
                            - request_headers: { header_name: x-tenant, descriptor_key: tenant }
                          hits_addend: { number: 0 }
                        - actions:
                            - request_headers: { header_name: x-tenant, descriptor_key: tenant }
                          hits_addend: { format: "%RESP(x-tokens-used)%" }
                          apply_on_stream_done: true
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

    # Stands in for your application. Envoy does not limit a route that it answers itself.
    - name: app
      address:
        socket_address: { address: 127.0.0.1, port_value: 10001 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: app
                max_request_headers_kb: 96
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          direct_response: { status: 200, body: { inline_string: "hello\n" } }
                          response_headers_to_add:
                            - header: { key: x-tokens-used, value: "600" }
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  clusters:
    - name: tokenwell
      type: STATIC
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      load_assignment:
        cluster_name: tokenwell
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 8081 }

    - name: app
      type: STATIC
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: 10001 }
