# Prometheus alert rules.
groups:
  - name: cdc
    rules:
      - alert: CdcNotStreaming
        expr: max by (slot) (cdc_active) == 0 or (max by (slot) (max_over_time(cdc_active[1d])) unless max by (slot) (cdc_active)) or absent(cdc_active)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No instance reads the slot, so the server keeps WAL for it. Run cdc doctor.
      - alert: CdcSinkDown
        expr: cdc_sink_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The sink {{ $labels.sink }} acknowledges nothing. Run cdc status.
      - alert: CdcLagging
        expr: cdc_lag_time_seconds > 300
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The sink {{ $labels.sink }} is {{ $value | humanizeDuration }} behind.
      - alert: CdcRetainsWal
        expr: cdc_wal_retained_bytes > 4 * 1024 ^ 3
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The slot {{ $labels.slot }} holds {{ $value | humanize1024 }}B of WAL.
      - alert: CdcDeadLetters
        expr: cdc_sink_dead_letters_waiting > 0 or increase(cdc_sink_dead_letters_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The sink {{ $labels.sink }} has refused events. Remove the cause, and run cdc replay.
      - alert: CdcBackfillDue
        expr: cdc_backfills_due > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The sinks of the slot {{ $labels.slot }} have wrong rows until you start a backfill. Run cdc status.
