# Prometheus alert rules for stampede-cached. docs/reference/monitoring.md says what to do about each.
# Rates span two minutes, so scrape at least once a minute.
groups:
  - name: stampede-cached
    rules:
      # Below one call a second, a few first calls would look like an incident.
      - alert: CacheMissRateHigh
        expr: |
          sum by (job, function) (rate(cache_requests_total{result="miss"}[2m]))
            / sum by (job, function) (rate(cache_requests_total[2m])) > 0.5
          and sum by (job, function) (rate(cache_requests_total[2m])) >= 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the calls of {{ $labels.function }} miss the cache"
          # New keys come first, since they fill the cache and so cause evictions and expiries too.
          description: >-
            {{ $of := printf "{job=%q, function=%q}" $labels.job $labels.function -}}
            {{ if query (printf "sum(cache_distinct_keys%s) / sum(cache_requests_total%s) > 0.5" $of $of) -}}
            Most calls have a key that was never seen. Look for an argument such as a timestamp, or warm a cold cache.
            {{- else if query (printf "sum(rate(cache_widened_loads_total%s[5m])) > 0" $of) -}}
            Its dependencies are widened, so unrelated invalidations remove its values.
            {{- else -}}
            {{ with query (printf "topk(1, sum by (cause) (rate(cache_removals_total%s[5m])) > 0)" $of) -}}
            The commonest cause for which its values leave memory is: {{ . | first | label "cause" }}.
            {{- else -}}
            No values leave its memory. Look for loads that fail, or a ttl of zero.
            {{- end }}{{ end }}

      - alert: CacheLoadStuck
        expr: max by (job, instance, function) (cache_oldest_load_age_seconds) > 30
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "A load of {{ $labels.function }} on {{ $labels.instance }} has run for {{ $value | humanizeDuration }}"

      # One alert for the job, since an outage reaches every instance at once.
      - alert: CacheRedisDegraded
        expr: count by (job) (cache_redis_breaker_open == 1 or cache_redis_pending_invalidations > 0)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Redis is unusable for {{ $value }} of the instances of {{ $labels.job }}"

      # The breaker closes within a second of a fault, so scrapes miss one that keeps reopening.
      - alert: CacheRedisFlapping
        expr: |
          sum by (job) (rate(cache_redis_errors_total[2m])) > 0
          unless min by (job) (min_over_time(cache_redis_breaker_open[2m])) == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Redis has kept failing commands of {{ $labels.job }} for ten minutes"

      # Stale values are normal under "swr", as long as the loads behind them succeed. The rule asks
      # for successes, not failures, because a load that hangs is neither.
      - alert: CacheServingStale
        expr: |
          sum by (job, function) (rate(cache_requests_total{result="stale"}[2m]))
            / sum by (job, function) (rate(cache_requests_total[2m])) > 0.1
          unless sum by (job, function) (rate(cache_loads_total{result="ok"}[2m]))
            / sum by (job, function) (rate(cache_loads_total[2m])) > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value | humanizePercentage }} of the calls of {{ $labels.function }} get a stale value, and its loads fail or hang"

      # Both must hold: a function's own limit also makes a queue, and an origin
      # that is merely busy has none. Averages keep one quiet scrape from starting the wait again.
      - alert: CacheOriginSaturated
        expr: |
          sum by (job, origin) (avg_over_time(cache_origin_running_loads[2m]))
            / sum by (job, origin) (avg_over_time(cache_origin_max_loads[2m])) > 0.9
          and sum by (job, origin) (avg_over_time(cache_origin_queued_loads[2m])) >= 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Loads hold {{ $value | humanizePercentage }} of the permits of {{ $labels.origin }}, and more are waiting"

      # Only while an override verifies a function.
      - alert: CacheValuesOutdated
        expr: sum by (job, function) (increase(cache_outdated_total[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.function }} has served values that differ from its origin"
          description: A write is not followed by its invalidation. stats() names the keys.

      # The lag stays under two seconds while all is well.
      - alert: CacheFeedBehind
        expr: max by (job) (cache_feed_lag_seconds) > 10
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Writes to PostgreSQL have not invalidated the caches of {{ $labels.job }} for {{ $value | humanizeDuration }}"
          description: Old values are being served. health() names the cause, and the feed catches up once it is fixed.

      # A feed that is behind is faulty too, and has its own alert.
      - alert: CacheFeedFaulty
        expr: count by (job) (cache_feed_faulty == 1) unless max by (job) (cache_feed_lag_seconds) > 10
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} of the instances of {{ $labels.job }} do not follow every table that their tags name"
          description: A table is not watched, or its triggers are gone. health() names it.
