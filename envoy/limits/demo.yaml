# What `tokenwell serve` enforces when it is given no --config. Edit it while the server runs.
domain: demo
descriptors:
  # Each user has five requests a minute. The window slides, so the turn of a minute frees no burst.
  - key: user
    rate_limit:
      name: per-user
      unit: minute
      requests_per_unit: 5
      algorithm: sliding_window

  # An exact value beats the rule above.
  - key: user
    value: admin
    rate_limit:
      unlimited: true

  # Both limits of a list apply.
  - key: api_key
    rate_limit:
      - { unit: second, requests_per_unit: 100, algorithm: sliding_window }
      - { unit: day, requests_per_unit: 100000, charge_rejected: false }

  # A cost known only from the response, such as a language model's tokens. See envoy.yaml.
  - key: tenant
    rate_limit:
      name: model-tokens
      unit: hour
      requests_per_unit: 1000

  # One budget for a fleet of Node services.
  - key: service
    value: search
    rate_limit:
      unit: second
      requests_per_unit: 20
      algorithm: token_bucket

  # Outgoing calls to a vendor that allows ten a second and four at a time.
  - key: vendor
    value: maps
    max_concurrent: 4
    rate_limit:
      unit: second
      requests_per_unit: 9
      algorithm: token_bucket
      burst: 1
