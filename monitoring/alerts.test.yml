# Run with: promtool test rules monitoring/alerts.test.yml
# Samples are a minute apart: `0+600x10` is ten calls a second for ten minutes.
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: a miss rate over half fires after two minutes, over all instances, and resolves
    interval: 1m
    input_series:
      - series: cache_requests_total{job="shop", instance="a", function="product", result="miss"}
        values: 0+900x5 4500x5
      - series: cache_requests_total{job="shop", instance="b", function="product", result="hit"}
        values: 0+600x11
    alert_rule_test:
      - { alertname: CacheMissRateHigh, eval_time: 2m30s, exp_alerts: [] }
      - alertname: CacheMissRateHigh
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, job: shop, function: product }
            exp_annotations:
              summary: 60% of the calls of product miss the cache
              description: No values leave its memory. Look for loads that fail, or a ttl of zero.
      - { alertname: CacheMissRateHigh, eval_time: 8m, exp_alerts: [] }

  - name: a high miss rate comes with its likely cause
    interval: 1m
    input_series:
      - series: cache_requests_total{job="shop", function="stamped", result="miss"}
        values: 0+600x5
      - series: cache_distinct_keys{job="shop", function="stamped"}
        values: 0+590x5
      - series: cache_removals_total{job="shop", function="stamped", cause="evicted"}
        values: 0+600x5
      - series: cache_requests_total{job="shop", function="small", result="miss"}
        values: 0+600x5
      - series: cache_distinct_keys{job="shop", function="small"}
        values: 100x5
      - series: cache_removals_total{job="shop", function="small", cause="evicted"}
        values: 0+500x5
      - series: cache_removals_total{job="shop", function="small", cause="tag"}
        values: 0+100x5
      - series: cache_widened_loads_total{job="shop", function="small"}
        values: 0x5
      - series: cache_requests_total{job="shop", function="wide", result="miss"}
        values: 0+600x5
      - series: cache_removals_total{job="shop", function="wide", cause="dependency"}
        values: 0+600x5
      - series: cache_widened_loads_total{job="shop", function="wide"}
        values: 0+600x5
    alert_rule_test:
      - alertname: CacheMissRateHigh
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, job: shop, function: stamped }
            exp_annotations:
              summary: 100% of the calls of stamped miss the cache
              description: "Most calls have a key that was never seen. Look for an argument such as a timestamp, or warm a cold cache."
          - exp_labels: { severity: warning, job: shop, function: small }
            exp_annotations:
              summary: 100% of the calls of small miss the cache
              description: "The commonest cause for which its values leave memory is: evicted."
          - exp_labels: { severity: warning, job: shop, function: wide }
            exp_annotations:
              summary: 100% of the calls of wide miss the cache
              description: "Its dependencies are widened, so unrelated invalidations remove its values."

  - name: exactly half, a trickle of calls, no calls and a cold minute do not fire
    interval: 1m
    input_series:
      - series: cache_requests_total{job="shop", function="half", result="miss"}
        values: 0+600x10
      - series: cache_requests_total{job="shop", function="half", result="stale"}
        values: 0+600x10
      - series: cache_requests_total{job="shop", function="trickle", result="miss"}
        values: 0+5x10
      - series: cache_requests_total{job="shop", function="idle", result="miss"}
        values: 7x10
      - series: cache_requests_total{job="shop", function="deployed", result="miss"}
        values: 0 600x9
      - series: cache_requests_total{job="shop", function="deployed", result="hit"}
        values: 0 0+600x9
    alert_rule_test:
      - { alertname: CacheMissRateHigh, eval_time: 3m, exp_alerts: [] }
      - { alertname: CacheMissRateHigh, eval_time: 9m, exp_alerts: [] }

  - name: a load that hangs fires for its instance, and slow ones that end do not
    interval: 1m
    input_series:
      - series: cache_oldest_load_age_seconds{job="shop", instance="a", function="product"}
        values: 0 40 100 160 0
      - series: cache_oldest_load_age_seconds{job="shop", instance="b", function="product"}
        values: 25 29 45 20 0
    alert_rule_test:
      - { alertname: CacheLoadStuck, eval_time: 1m30s, exp_alerts: [] }
      - alertname: CacheLoadStuck
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: shop, instance: a, function: product }
            exp_annotations: { summary: A load of product on a has run for 2m 40s }
      - { alertname: CacheLoadStuck, eval_time: 4m, exp_alerts: [] }

  - name: open breakers and unsent invalidations fire once for the job, and a blip does not
    interval: 1m
    input_series:
      - series: cache_redis_breaker_open{job="shop", instance="a"}
        values: 0 1 0 1 1 0
      - series: cache_redis_pending_invalidations{job="shop", instance="a"}
        values: 0 0 0 3 9 0
      - series: cache_redis_breaker_open{job="shop", instance="b"}
        values: 0 0 0 1 1 0
      - series: cache_redis_breaker_open{job="shop", instance="c"}
        values: 0x5
      - series: cache_redis_pending_invalidations{job="shop", instance="c"}
        values: 0 0 0 1 1 0
      - series: cache_redis_breaker_open{job="shop", instance="d"}
        values: 0x5
    alert_rule_test:
      - { alertname: CacheRedisDegraded, eval_time: 1m30s, exp_alerts: [] }
      - alertname: CacheRedisDegraded
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: shop }
            exp_annotations: { summary: Redis is unusable for 3 of the instances of shop }
      - { alertname: CacheRedisDegraded, eval_time: 5m, exp_alerts: [] }

  - name: errors between scrapes are flapping, and one error or a plain outage is not
    interval: 1m
    input_series:
      - series: cache_redis_errors_total{job="shop", kind="timeout"}
        values: 0+3x12
      - series: cache_redis_breaker_open{job="shop"}
        values: 0x12
      - series: cache_redis_errors_total{job="once", kind="timeout"}
        values: 0 1x11
      - series: cache_redis_errors_total{job="down", kind="connection"}
        values: 0+60x12
      - series: cache_redis_breaker_open{job="down"}
        values: 1x12
    alert_rule_test:
      - { alertname: CacheRedisFlapping, eval_time: 10m, exp_alerts: [] }
      - alertname: CacheRedisFlapping
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, job: shop }
            exp_annotations: { summary: Redis has kept failing commands of shop for ten minutes }

  - name: stale values fire when loads fail or hang, but not when they succeed or are rare
    interval: 1m
    input_series:
      - series: cache_requests_total{job="shop", function="failing", result="stale"}
        values: 0+200x8
      - series: cache_requests_total{job="shop", function="failing", result="hit"}
        values: 0+600x8
      - series: cache_loads_total{job="shop", function="failing", cause="stale", result="error"}
        values: 0+6x8
      - series: cache_loads_total{job="shop", function="failing", cause="miss", result="ok"}
        values: 0+1x8
      - series: cache_requests_total{job="shop", function="hung", result="stale"}
        values: 0+600x8
      - series: cache_loads_total{job="shop", function="hung", cause="miss", result="ok"}
        values: 5x8
      - series: cache_requests_total{job="shop", function="swr", result="stale"}
        values: 0+600x8
      - series: cache_loads_total{job="shop", function="swr", cause="stale", result="ok"}
        values: 0+600x8
      - series: cache_requests_total{job="shop", function="rare", result="stale"}
        values: 0+30x8
      - series: cache_requests_total{job="shop", function="rare", result="hit"}
        values: 0+600x8
    alert_rule_test:
      - { alertname: CacheServingStale, eval_time: 5m, exp_alerts: [] }
      - alertname: CacheServingStale
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: shop, function: failing }
            exp_annotations: { summary: "25% of the calls of failing get a stale value, and its loads fail or hang" }
          - exp_labels: { severity: warning, job: shop, function: hung }
            exp_annotations: { summary: "100% of the calls of hung get a stale value, and its loads fail or hang" }

  - name: an origin is saturated when it stays full with a queue, not when it is busy or has a burst
    interval: 1m
    input_series:
      - series: cache_origin_max_loads{job="shop", instance="a", origin="postgres"}
        values: 30x9
      - series: cache_origin_running_loads{job="shop", instance="a", origin="postgres"}
        values: 30x9
      - series: cache_origin_queued_loads{job="shop", instance="a", origin="postgres"}
        values: 200x9
      - series: cache_origin_max_loads{job="shop", instance="b", origin="postgres"}
        values: 30x9
      - series: cache_origin_running_loads{job="shop", instance="b", origin="postgres"}
        values: 30x9
      - series: cache_origin_queued_loads{job="shop", instance="b", origin="postgres"}
        values: 40 40 40 0 40 40 40 40 40 40
      - series: cache_origin_max_loads{job="shop", instance="a", origin="busy"}
        values: 30x9
      - series: cache_origin_running_loads{job="shop", instance="a", origin="busy"}
        values: 30x9
      - series: cache_origin_queued_loads{job="shop", instance="a", origin="busy"}
        values: 0x9
      - series: cache_origin_max_loads{job="shop", instance="a", origin="held"}
        values: 30x9
      - series: cache_origin_running_loads{job="shop", instance="a", origin="held"}
        values: 4x9
      - series: cache_origin_queued_loads{job="shop", instance="a", origin="held"}
        values: 500x9
      - series: cache_origin_max_loads{job="shop", instance="a", origin="burst"}
        values: 30x9
      - series: cache_origin_running_loads{job="shop", instance="a", origin="burst"}
        values: 30 30 30 2 2 2 2 2 2 2
      - series: cache_origin_queued_loads{job="shop", instance="a", origin="burst"}
        values: 900 900 900 0 0 0 0 0 0 0
      - series: cache_origin_max_loads{job="none", instance="a"}
        values: 0x9
      - series: cache_origin_running_loads{job="none", instance="a"}
        values: 0x9
      - series: cache_origin_queued_loads{job="none", instance="a"}
        values: 0x9
    alert_rule_test:
      - { alertname: CacheOriginSaturated, eval_time: 4m, exp_alerts: [] }
      - alertname: CacheOriginSaturated
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, job: shop, origin: postgres }
            exp_annotations: { summary: "Loads hold 100% of the permits of postgres, and more are waiting" }

  - name: one outdated value fires for ten minutes, and verified ones do not
    interval: 1m
    input_series:
      - series: cache_outdated_total{job="shop", function="price"}
        values: 0 0 1x12
      - series: cache_verified_total{job="shop", function="stock"}
        values: 0+60x14
      - series: cache_outdated_total{job="shop", function="stock"}
        values: 0x14
    alert_rule_test:
      - alertname: CacheValuesOutdated
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, job: shop, function: price }
            exp_annotations:
              summary: price has served values that differ from its origin
              description: A write is not followed by its invalidation. stats() names the keys.
      - { alertname: CacheValuesOutdated, eval_time: 13m, exp_alerts: [] }

  - name: a feed that stays behind fires once, a short lag does not, and a fault without a lag has its own alert
    interval: 1m
    input_series:
      - series: cache_feed_lag_seconds{job="shop", instance="a"}
        values: 1 30 1 20 80 140 200 1x5
      - series: cache_feed_faulty{job="shop", instance="a"}
        values: 0 1 0 1 1 1 1 0 1 1 1 0
      - series: cache_feed_lag_seconds{job="shop", instance="b"}
        values: 1x12
      - series: cache_feed_faulty{job="shop", instance="b"}
        values: 0x12
    alert_rule_test:
      - { alertname: CacheFeedBehind, eval_time: 2m, exp_alerts: [] }
      - alertname: CacheFeedBehind
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: shop }
            exp_annotations:
              summary: Writes to PostgreSQL have not invalidated the caches of shop for 1m 20s
              description: Old values are being served. health() names the cause, and the feed catches up once it is fixed.
      - { alertname: CacheFeedFaulty, eval_time: 6m, exp_alerts: [] }
      - { alertname: CacheFeedBehind, eval_time: 7m, exp_alerts: [] }
      - alertname: CacheFeedFaulty
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: shop }
            exp_annotations:
              summary: 1 of the instances of shop do not follow every table that their tags name
              description: A table is not watched, or its triggers are gone. health() names it.
      - { alertname: CacheFeedFaulty, eval_time: 11m, exp_alerts: [] }
