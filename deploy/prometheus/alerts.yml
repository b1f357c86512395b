groups:
  - name: stream-ws
    rules:
      # A Prometheus that finds pods by their annotations has one job for all of them, but copies each pod's labels.
      - alert: StreamWsWorkerDown
        expr: >-
          (up{job="stream-ws"} or up{app_kubernetes_io_name="stream-ws"}) == 0
          or absent(up{job="stream-ws"} or up{app_kubernetes_io_name="stream-ws"})
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A stream-ws worker does not answer.
          action: >-
            Other workers take over its partitions. If none is left, the schedule stays safe but arrivals wait.
            Read the last line of its log: a worker that exits with code 2 names the cause there.

      - alert: StreamWsLagGrowing
        expr: sum(stream_ws_consumer_lag) > 1000 and sum(deriv(stream_ws_consumer_lag[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Events come in faster than they are scheduled.
          action: >-
            Add workers, up to one a partition. If a single pool is the load, more will not help:
            split the pool, or give it the faster lazy policy.

      - alert: StreamWsLateDecisions
        expr: increase(stream_ws_late_decisions_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: Decisions were committed after they took effect.
          action: >-
            Clients may have collided or missed a window. Raise --lead well above the decision latency,
            and check the brokers' health and the workers' clocks.

      - alert: StreamWsDeadLetters
        expr: increase(stream_ws_events_total{outcome="refused"}[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: Events are being refused.
          action: >-
            Read the reason header of the newest records in the dead-letter topic, fix the producer,
            and send the events again. A refused arrival has no slots.

      # Rounding can keep the paper's policies near 2, and a pool of a few channels is always coarse.
      - alert: StreamWsRatioHigh
        expr: >-
          max by (pool, policy) (stream_ws_channel_ratio) > 1.75
          and max by (pool, policy) (stream_ws_channels_lower_bound) >= 4
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: A pool has long used far more channels than it needs.
          action: >-
            Run stream-ws record and stream-ws compare on its events. Switch it to adaptive,
            or lower --reallocation-cost.
