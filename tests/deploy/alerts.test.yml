# For `promtool test rules`. '0+60x30' counts up by 60, for 30 intervals.
rule_files:
  - ../../deploy/prometheus/alerts.yml
evaluation_interval: 1m

tests:
  - name: forecasts stop, after a restart that is no cause for alarm
    interval: 1m
    input_series:
      - {series: posl_forecasts_total, values: 0+1x9 _ _ 0+1x9 9x20}
    alert_rule_test:
      - {alertname: PoslNoForecasts, eval_time: 13m}
      - {alertname: PoslNoForecasts, eval_time: 21m}
      - alertname: PoslNoForecasts
        eval_time: 28m
        exp_alerts: &silent
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No forecasts are being published.}

  - name: there is no worker at all
    alert_rule_test:
      - {alertname: PoslNoForecasts, eval_time: 4m, exp_alerts: *silent}

  - name: one worker stays down, after a blink
    interval: 1m
    input_series:
      - {series: 'up{job="posl", instance="a"}', values: 1 0 0 1x5 0x10}
      - {series: 'up{job="other", instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: PoslWorkerDown, eval_time: 2m}
      - alertname: PoslWorkerDown
        eval_time: 13m
        exp_alerts: &down
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "A worker does not answer, or there are fewer than within the last hour."}

  - name: one worker's container goes, and with it the target
    interval: 1m
    input_series:
      - {series: 'up{job="posl", instance="a"}', values: 1x90}
      - {series: 'up{job="posl", instance="b"}', values: 1x10 stale}
    alert_rule_test:
      - {alertname: PoslWorkerDown, eval_time: 10m}
      - {alertname: PoslWorkerDown, eval_time: 15m, exp_alerts: *down}
      - {alertname: PoslWorkerDown, eval_time: 80m}

  - name: one worker restarts once, another again and again, and so does a trainer
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="posl", instance="a"}', values: 0x5 300x15}
      - {series: 'process_start_time_seconds{job="posl", instance="b"}', values: 0x10 600+60x10}
      - {series: 'posl_trainer_restarts_total{job="posl", instance="c"}', values: 0x10 5+5x10}
    alert_rule_test:
      - {alertname: PoslRestarting, eval_time: 10m}
      - alertname: PoslRestarting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: posl, instance: b}
            exp_annotations: {summary: "b, or its trainer, keeps restarting."}
          - exp_labels: {severity: warning, job: posl, instance: c}
            exp_annotations: {summary: "c, or its trainer, keeps restarting."}

  - name: the learner falls behind and then catches up, while the ensembler's lag grows but stays small
    interval: 1m
    input_series:
      - {series: 'posl_messages_total{role="learner"}', values: 0+6000x60}
      - {series: 'posl_lag_messages{role="learner"}', values: 50x9 1000+1000x19 20000-500x30}
      - {series: 'posl_messages_total{role="ensembler"}', values: 0+6000x60}
      - {series: 'posl_lag_messages{role="ensembler"}', values: 0+10x60}
    alert_rule_test:
      - {alertname: PoslLagGrowing, eval_time: 9m}
      - alertname: PoslLagGrowing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, role: learner}
            exp_annotations: {summary: The learner is falling behind.}
      - {alertname: PoslLagGrowing, eval_time: 40m}

  - name: forecasts keep pace, but minutes late
    interval: 1m
    input_series:
      - {series: 'posl_forecast_latency_seconds_bucket{le="60.0"}', values: 0+100x20 2000x30}
      - {series: 'posl_forecast_latency_seconds_bucket{le="300.0"}', values: 0+100x50}
      - {series: 'posl_forecast_latency_seconds_bucket{le="+Inf"}', values: 0+100x50}
    alert_rule_test:
      - {alertname: PoslForecastsLate, eval_time: 20m}
      - alertname: PoslForecastsLate
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: Forecasts come over a minute after their observations.}

  - name: inputs are deleted, and later a state is damaged
    interval: 1m
    input_series:
      - {series: 'posl_inputs_deleted_total{role="learner"}', values: 0x10 7x200}
      - {series: 'posl_damaged_total{kind="state"}', values: 0x100 1x100}
    alert_rule_test:
      - {alertname: PoslDataLost, eval_time: 10m}
      - alertname: PoslDataLost
        eval_time: 12m
        exp_alerts: &lost
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Inputs were deleted unread, or stored data was damaged."}
      - {alertname: PoslDataLost, eval_time: 90m}
      - {alertname: PoslDataLost, eval_time: 102m, exp_alerts: *lost}

  - name: a new worker has found a loss by its first scrape
    interval: 1m
    input_series:
      - {series: 'posl_inputs_deleted_total{role="learner"}', values: _x4 50x90}
    alert_rule_test:
      - {alertname: PoslDataLost, eval_time: 6m, exp_alerts: *lost}
      - {alertname: PoslDataLost, eval_time: 70m}

  - name: a trickle of rejects, and then a burst
    interval: 1m
    input_series:
      - {series: 'posl_messages_total{role="learner"}', values: 0+1000x40}
      - {series: 'posl_rejects_total{reason="late"}', values: 0+20x40}
      - {series: 'posl_rejects_total{reason="invalid"}', values: 0x20 200+200x20}
    alert_rule_test:
      - {alertname: PoslRejectBurst, eval_time: 20m}
      - alertname: PoslRejectBurst
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: There is more than one reject for every twenty messages.}

  - name: a few rejects from one bed are no burst
    interval: 1m
    input_series:
      - {series: 'posl_messages_total{role="learner"}', values: 0+1x20}
      - {series: 'posl_rejects_total{reason="late"}', values: 0x10 3x10}
    alert_rule_test:
      - {alertname: PoslRejectBurst, eval_time: 15m}

  - name: the model grows old, beside a trainer that uses none
    interval: 5m
    input_series:
      - {series: 'posl_partitions{role="learner", instance="a"}', values: 12x120}
      - {series: 'posl_model_age_seconds{instance="a"}', values: 590400+300x120}
      - series: 'posl_model_age_seconds{instance="trainer"}'
        values: &three-hours-of-nan
          NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN
          NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN NaN
    alert_rule_test:
      - {alertname: PoslModelStale, eval_time: 190m}
      - alertname: PoslModelStale
        eval_time: 8h
        exp_alerts: &stale
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The pooled model is over a week old, or there is none."}

  - name: no model ever comes
    interval: 5m
    input_series:
      - {series: 'posl_partitions{role="learner", instance="a"}', values: 12x60}
      - {series: 'posl_model_age_seconds{instance="a"}', values: *three-hours-of-nan}
    alert_rule_test:
      - {alertname: PoslModelStale, eval_time: 2h}
      - {alertname: PoslModelStale, eval_time: 190m, exp_alerts: *stale}

  - name: one horizon turns worse than the last value, and another is worse on too few forecasts
    interval: 1m
    input_series:
      - {series: 'posl_scored_forecasts_total{horizon="5"}', values: 0+20x240}
      - {series: 'posl_squared_error_total{horizon="5", forecaster="last_value"}', values: 0+100x240}
      - {series: 'posl_squared_error_total{horizon="5", forecaster="posl"}', values: 0+70x119 8400+130x120}
      - {series: 'posl_scored_forecasts_total{horizon="10"}', values: 0+1x240}
      - {series: 'posl_squared_error_total{horizon="10", forecaster="last_value"}', values: 0+5x240}
      - {series: 'posl_squared_error_total{horizon="10", forecaster="posl"}', values: 0+9x240}
    alert_rule_test:
      - {alertname: PoslWorseThanLastValue, eval_time: 2h}
      - alertname: PoslWorseThanLastValue
        eval_time: 200m
        exp_alerts:
          - exp_labels: {severity: critical, horizon: "5"}
            exp_annotations: {summary: Forecasts 5 steps ahead are worse than the last value.}

  - name: intervals that hold, that are too narrow and that are too wide
    interval: 1m
    input_series:
      - {series: 'posl_scored_forecasts_total{horizon="1"}', values: 0+20x120}
      - {series: 'posl_covered_forecasts_total{horizon="1"}', values: 0+17.6x120}
      - {series: 'posl_coverage_target_ratio{horizon="1"}', values: 0.9x120}
      - {series: 'posl_scored_forecasts_total{horizon="5"}', values: 0+20x120}
      - {series: 'posl_covered_forecasts_total{horizon="5"}', values: 0+16x120}
      - {series: 'posl_coverage_target_ratio{horizon="5"}', values: 0.9x120}
      - {series: 'posl_scored_forecasts_total{horizon="10"}', values: 0+20x120}
      - {series: 'posl_covered_forecasts_total{horizon="10"}', values: 0+18x120}
      - {series: 'posl_coverage_target_ratio{horizon="10"}', values: 0.8x120}
    alert_rule_test:
      - {alertname: PoslCoverageOff, eval_time: 45m}
      - alertname: PoslCoverageOff
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, horizon: "5"}
            exp_annotations: {summary: The intervals 5 steps ahead are over five points off their coverage.}
          - exp_labels: {severity: warning, horizon: "10"}
            exp_annotations: {summary: The intervals 10 steps ahead are over five points off their coverage.}

  - name: drift that is soon mended, and drift that lasts
    interval: 1m
    input_series:
      - {series: posl_drift, values: 0x10 1x15 0x30 1x60}
    alert_rule_test:
      - {alertname: PoslDrift, eval_time: 50m}
      - alertname: PoslDrift
        eval_time: 100m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The pooled model does unusually badly on many subjects, and refitting has not helped."}

  - name: a line that is briefly off, and a bed that stays silent
    interval: 1m
    input_series:
      - {series: 'posl_dark_subjects{cause="no_target"}', values: 0x5 1x2 0x30}
      - {series: 'posl_dark_subjects{cause="silent"}', values: 0x20 1x20}
    alert_rule_test:
      - {alertname: PoslSubjectsDark, eval_time: 12m}
      - alertname: PoslSubjectsDark
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, cause: silent}
            exp_annotations: {summary: "Subjects that have not left get no forecast (silent); posl status names them."}

  - name: all workers take new settings, one after the other, beside one that states none; then one goes back
    interval: 1m
    input_series:
      - {series: 'up{job="posl", instance="older"}', values: 1x40}
      - {series: 'posl_settings_info{instance="a", settings_id="aa", threshold="65"}', values: 1x9 stale _x14 1x15}
      - {series: 'posl_settings_info{instance="a", settings_id="bb", threshold="60"}', values: _x10 1x14 stale}
      - {series: 'posl_settings_info{instance="b", settings_id="aa", threshold="65"}', values: 1x12 stale}
      - {series: 'posl_settings_info{instance="b", settings_id="bb", threshold="60"}', values: _x13 1x27}
    alert_rule_test:
      - {alertname: PoslSettingsMixed, eval_time: 9m}
      - {alertname: PoslSettingsMixed, eval_time: 12m}
      - {alertname: PoslSettingsMixed, eval_time: 16m}
      - {alertname: PoslSettingsMixed, eval_time: 24m}
      - alertname: PoslSettingsMixed
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: critical, settings_id: aa, threshold: "65"}
            exp_annotations: {summary: "The workers' settings differ: some have aa, with threshold 65."}
          - exp_labels: {severity: critical, settings_id: bb, threshold: "60"}
            exp_annotations: {summary: "The workers' settings differ: some have bb, with threshold 60."}

  - name: one receiver blinks and then stays down, while another keeps up
    interval: 1m
    input_series:
      - {series: 'posl_undelivered_seconds{receiver="hl7"}', values: 0 10 70 0 0 10+60x5 0}
      - {series: 'posl_undelivered_seconds{receiver="webhook"}', values: 2x12}
    alert_rule_test:
      - {alertname: PoslWarningsUndelivered, eval_time: 2m}
      - {alertname: PoslWarningsUndelivered, eval_time: 3m}
      - alertname: PoslWarningsUndelivered
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, receiver: hl7}
            exp_annotations: {summary: Warnings are not reaching the receiver hl7.}
      - {alertname: PoslWarningsUndelivered, eval_time: 11m}

  - name: events are lost before the first scrape, and again later; stale ones are no loss
    interval: 1m
    input_series:
      - {series: 'posl_deliveries_total{receiver="hl7", outcome="lost"}', values: 2x80 3x10}
      - {series: 'posl_deliveries_total{receiver="webhook", outcome="stale"}', values: 0+1x90}
    alert_rule_test:
      - alertname: PoslWarningsLost
        eval_time: 1m
        exp_alerts: &undeliverable
          - exp_labels: {severity: warning, receiver: hl7}
            exp_annotations: {summary: Some events will never reach the receiver hl7.}
      - {alertname: PoslWarningsLost, eval_time: 70m}
      - {alertname: PoslWarningsLost, eval_time: 85m, exp_alerts: *undeliverable}
