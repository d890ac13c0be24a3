# Each alert has a line in the runbook, docs/monitoring.md. The windows suit steps of about a minute.
groups:
  - name: posl
    rules:
      - alert: PoslNoForecasts
        expr: (sum(rate(posl_forecasts_total[3m])) or vector(0)) == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: No forecasts are being published.

      # A container that has ended is no longer a target, so it is missed only by the count.
      - alert: PoslWorkerDown
        expr: count(up{job="posl"} == 0) or sum(up{job="posl"}) < max_over_time(sum(up{job="posl"})[1h:1m])
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: A worker does not answer, or there are fewer than within the last hour.

      - alert: PoslRestarting
        expr: changes(process_start_time_seconds{job="posl"}[30m]) > 2 or changes(posl_trainer_restarts_total[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}, or its trainer, keeps restarting."

      # More than half a minute's work waits, and it is getting more.
      - alert: PoslLagGrowing
        expr: |
          sum by (role) (posl_lag_messages) > 30 * sum by (role) (rate(posl_messages_total[5m]))
          and sum by (role) (deriv(posl_lag_messages[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.role }} is falling behind."

      - alert: PoslForecastsLate
        expr: histogram_quantile(0.99, sum by (le) (rate(posl_forecast_latency_seconds_bucket[5m]))) > 60
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Forecasts come over a minute after their observations.

      # A new worker finds a loss before its first scrape, and then the counter is never seen to rise.
      - alert: PoslDataLost
        expr: |
          count(
            increase(posl_inputs_deleted_total[1h]) > 0
            or increase(posl_damaged_total[1h]) > 0
            or (posl_inputs_deleted_total > 0 unless posl_inputs_deleted_total offset 1h)
            or (posl_damaged_total > 0 unless posl_damaged_total offset 1h)
          )
        labels: {severity: critical}
        annotations:
          summary: Inputs were deleted unread, or stored data was damaged.

      - alert: PoslWarningsUndelivered
        expr: max by (receiver) (posl_undelivered_seconds) > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Warnings are not reaching the receiver {{ $labels.receiver }}."

      - alert: PoslWarningsLost
        expr: |
          count by (receiver) (
            increase(posl_deliveries_total{outcome="lost"}[1h]) > 0
            or (posl_deliveries_total{outcome="lost"} > 0 unless posl_deliveries_total offset 1h)
          )
        labels: {severity: warning}
        annotations:
          summary: "Some events will never reach the receiver {{ $labels.receiver }}."

      - alert: PoslRejectBurst
        expr: |
          sum(increase(posl_rejects_total[10m])) > 10
          and sum(rate(posl_rejects_total[10m])) > 0.05 * sum(rate(posl_messages_total{role="learner"}[10m]))
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: There is more than one reject for every twenty messages.

      # Without a model the age is NaN, which passes no comparison.
      - alert: PoslModelStale
        expr: count(posl_partitions{role="learner"} unless on (instance) posl_model_age_seconds < 7 * 86400)
        for: 3h
        labels: {severity: warning}
        annotations:
          summary: The pooled model is over a week old, or there is none.

      - alert: PoslSubjectsDark
        expr: sum by (cause) (posl_dark_subjects) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Subjects that have not left get no forecast ({{ $labels.cause }}); posl status names them."

      # It fires once for each side of the mix. Workers that restart one by one have five minutes to agree again.
      - alert: PoslSettingsMixed
        expr: |
          count by (settings_id, threshold) (posl_settings_info)
          and on () count(count by (settings_id) (posl_settings_info)) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The workers' settings differ: some have {{ $labels.settings_id }}, with threshold {{ $labels.threshold }}."

      # By then the trainer has tried twice to mend it.
      - alert: PoslDrift
        expr: max(posl_drift) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The pooled model does unusually badly on many subjects, and refitting has not helped.

      - alert: PoslWorseThanLastValue
        expr: |
          sum by (horizon) (rate(posl_squared_error_total{forecaster="posl"}[1h]))
            > sum by (horizon) (rate(posl_squared_error_total{forecaster="last_value"}[1h]))
          and sum by (horizon) (increase(posl_scored_forecasts_total[1h])) > 300
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "Forecasts {{ $labels.horizon }} steps ahead are worse than the last value."

      # Misses come in runs, so it takes many forecasts to tell five points of coverage from chance.
      - alert: PoslCoverageOff
        expr: |
          abs(
            sum by (horizon) (rate(posl_covered_forecasts_total[3h]))
              / sum by (horizon) (rate(posl_scored_forecasts_total[3h]))
            - max by (horizon) (posl_coverage_target_ratio)
          ) > 0.05
          and sum by (horizon) (increase(posl_scored_forecasts_total[3h])) > 1000
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The intervals {{ $labels.horizon }} steps ahead are over five points off their coverage."
