# Envoy on 127.0.0.1:10000, deciding locally on the share that `tokenwell serve` assigns it:
#
#   envoy -c envoy/rlqs.yaml
#   for i in $(seq 50); do curl -s -o /dev/null -w '%{http_code} ' -H 'x-service: search' 127.0.0.1:10000/; done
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
                  - name: envoy.filters.http.rate_limit_quota
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaFilterConfig
                      domain: demo
                      rlqs_server:
                        envoy_grpc: { cluster_name: tokenwell }
                      bucket_matchers:
                        # Envoy cannot be sent an assignment for an id that is not UTF-8, so only plain
                        # text gets a bucket of its own. Any other value, or none, shares the one below.
                        matcher_list:
                          matchers:
                            - predicate:
                                single_predicate:
                                  input: &header
                                    name: header
                                    typed_config:
                                      "@type": type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput
                                      header_name: x-service
                                  value_match:
                                    safe_regex: { google_re2: {}, regex: "[ -~]+" }
                              on_match:
                                action:
                                  name: by-service
                                  typed_config:
                                    "@type": type.googleapis.com/envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaBucketSettings
                                    # Required, but Envoy reports every five seconds whatever it says.
                                    reporting_interval: 5s
                                    bucket_id_builder:
                                      bucket_id_builder:
                                        service: { custom_value: *header }
                                    # Until the first assignment. Never a token_bucket here: it crashes Envoy.
                                    no_assignment_behavior:
                                      fallback_rate_limit: { blanket_rule: ALLOW_ALL }
                                    # After a minute without the server. Set it to about one proxy's share.
                                    expired_assignment_behavior: &expired
                                      expired_assignment_behavior_timeout: 86400s
                                      fallback_rate_limit:
                                        token_bucket:
                                          { max_tokens: 10, tokens_per_fill: 10, fill_interval: 1s }
                        on_no_match:
                          action:
                            name: other
                            typed_config:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.rate_limit_quota.v3.RateLimitQuotaBucketSettings
                              reporting_interval: 5s
                              bucket_id_builder:
                                bucket_id_builder:
                                  service: { string_value: other }
                              expired_assignment_behavior: *expired
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

    # Stands in for your application.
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
