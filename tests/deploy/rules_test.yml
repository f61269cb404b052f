# For `promtool test rules`. In each test, site or instance "ok" must stay quiet.
rule_files: [../../deploy/rules.yml]
evaluation_interval: 1m

tests:
  - name: a Deployment without pods, while another namespace runs the same group
    interval: 1m
    input_series:
      - { series: 'up{job="sunvane-gateway",namespace="a",instance="1"}', values: "1x30" }
      - { series: 'sunvane_needed{namespace="a",instance="1",group="ok"}', values: "1x30" }
      - { series: 'sunvane_needed{namespace="a",instance="1",group="model-blend"}', values: "1x30" }
      - { series: 'sunvane_ready{namespace="a",instance="2",group="ok"}', values: "1 stale _ _ 1x26" }
      - { series: 'sunvane_ready{namespace="a",instance="3",group="model-blend"}', values: "1 stale _x18 1x10" }
      - { series: 'sunvane_ready{namespace="b",instance="4",group="model-blend"}', values: "1x30" }
    alert_rule_test:
      - { alertname: SunvaneServiceDown, eval_time: 4m }
      - alertname: SunvaneServiceDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { namespace: a, group: model-blend, severity: critical }
            exp_annotations: { summary: No process runs model-blend }
      - { alertname: SunvaneServiceDown, eval_time: 22m }

  - name: no pod at all
    interval: 1m
    input_series:
      - { series: 'up{job="sunvane-gateway",instance="1"}', values: "1 stale" }
      - { series: 'up{job="another",instance="ok"}', values: "1x10" }
    alert_rule_test:
      - alertname: SunvaneServiceDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No process runs Sunvane }

  - interval: 1m
    input_series:
      - { series: 'up{job="sunvane",instance="a"}', values: "1 0x10 1x10" }
      - { series: 'up{job="sunvane",instance="ok"}', values: "1 0 0 1x20" }
      - { series: 'sunvane_ready{instance="b"}', values: "0x10 1x10" }
      - { series: 'sunvane_lag{group="verification"}', values: "900x20" }
      - { series: 'sunvane_lag{group="ok"}', values: "900x5 0x15" }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - { labels: '{alertname="SunvaneServiceDown",instance="a"}', value: 1 }
          - { labels: '{alertname="SunvaneServiceDown",instance="b"}', value: 1 }
      - expr: count by (alertname, group) (ALERTS{alertstate="firing"})
        eval_time: 18m
        exp_samples:
          - { labels: '{alertname="SunvaneConsumerLag",group="verification"}', value: 1 }
          - { labels: '{alertname="SunvaneClockStopped"}', value: 1 }

  - interval: 1m
    input_series:
      - { series: 'up{job="sunvane",instance="ok"}', values: "1x90" }
      - { series: 'sunvane_clock_timestamp_seconds{site="ok"}', values: "7200+60x90" }
      - { series: 'sunvane_clock_timestamp_seconds{site="late"}', values: "7200+60x90" }
      - { series: 'sunvane_clock_timestamp_seconds{site="never"}', values: "7200+60x90" }
      - { series: 'sunvane_schedule_seconds{site="ok"}', values: "3600x90" }
      - { series: 'sunvane_schedule_seconds{site="late"}', values: "3600x90" }
      - { series: 'sunvane_schedule_seconds{site="never"}', values: "3600x90" }
      - { series: 'sunvane_official_timestamp_seconds{site="ok"}', values: "7200x61 10800x29" }
      - { series: 'sunvane_official_timestamp_seconds{site="late"}', values: "7200x90" }
      - { series: 'sunvane_reading_age_seconds{site="ok"}', values: "3600x90" }
      - { series: 'sunvane_reading_age_seconds{site="a"}', values: "7200+60x90" }
      - { series: 'sunvane_rejected_total{site="ok"}', values: "0 5x90" }
      - { series: 'sunvane_rejected_total{site="a",instance="1"}', values: "5x59 stale" }
      - { series: 'sunvane_rejected_total{site="a",instance="2"}', values: "_x60 6x30" }
      - { series: 'sunvane_alert{site="a",name="stale-weather",subject="gfs"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="training-failed",subject="qr"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="model-failed",subject="qr"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="late-member"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="stale-day-ahead"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="no-bid"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="position-limit",subject="short"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="unannounced-outage"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="degraded-weather"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="storm"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="ramp"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="icing"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="snow"}', values: "1x90" }
    promql_expr_test:
      - expr: count by (alertname, site) (ALERTS{alertstate="firing"})
        eval_time: 75m
        exp_samples:
          - { labels: '{alertname="SunvaneMissingForecast",site="late"}', value: 1 }
          - { labels: '{alertname="SunvaneMissingForecast",site="never"}', value: 1 }
          - { labels: '{alertname="SunvaneSilentMeter",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneRejectedInput",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneStaleWeather",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneTrainingFailed",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneModelFailed",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneLateMember",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneStaleDayAhead",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneNoBid",site="a"}', value: 1 }
          - { labels: '{alertname="SunvanePositionLimit",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneUnannouncedOutage",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneDegradedWeather",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneStorm",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneRamp",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneIcing",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneSnow",site="a"}', value: 1 }

  - interval: 1m
    input_series:
      - { series: 'up{job="sunvane",instance="ok"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="drift",cause="plant"}', values: "1x2 stale" }
      - { series: 'sunvane_alert{site="b",name="bias",cause="model"}', values: "1x2 stale" }
      - { series: 'sunvane_alert{site="c",name="calibration",cause="model"}', values: "1x2 stale" }
      - { series: 'sunvane_alert{site="d",name="skill",cause="model"}', values: "1x2 stale" }
    promql_expr_test:
      - expr: count by (alertname, site, cause) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples:
          - { labels: '{alertname="SunvaneDrift",site="a",cause="plant"}', value: 1 }
          - { labels: '{alertname="SunvaneBias",site="b"}', value: 1 }
          - { labels: '{alertname="SunvaneCalibration",site="c"}', value: 1 }
          - { labels: '{alertname="SunvaneSkill",site="d"}', value: 1 }
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 5m, exp_samples: [] }

  - interval: 1m
    input_series:
      - { series: 'up{job="sunvane",instance="ok"}', values: "1x90" }
      - { series: 'sunvane_alert{site="a",name="service-failed",subject="desk"}', values: "1x9" }
      - { series: 'sunvane_errors_total{group="router"}', values: "0x3 1x6" }
      - { series: 'sunvane_damaged_state{site="b",group="gateway"}', values: "1x9" }
      - { series: 'sunvane_alert{site="",name="connector-failed",subject="mqtt"}', values: "1x9" }
      - { series: 'sunvane_alert{site="",name="feed-degraded",subject="noaa-gfs"}', values: "1x9" }
      - { series: 'sunvane_alert{site="",name="bad-config",subject="configuration"}', values: "1x9" }
      - { series: 'sunvane_alert{site="c",name="clock-ahead"}', values: "1x9" }
      - { series: 'sunvane_alert{site="d",name="log-lost"}', values: "1x9" }
    promql_expr_test:
      - expr: count by (alertname, site) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - { labels: '{alertname="SunvaneServiceFailed",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneServiceFailed"}', value: 1 }
          - { labels: '{alertname="SunvaneDamagedState",site="b"}', value: 1 }
          - { labels: '{alertname="SunvaneConnectorFailed"}', value: 1 }
          - { labels: '{alertname="SunvaneFeedDegraded"}', value: 1 }
          - { labels: '{alertname="SunvaneBadConfig"}', value: 1 }
          - { labels: '{alertname="SunvaneClockAhead",site="c"}', value: 1 }
          - { labels: '{alertname="SunvaneLogLost",site="d"}', value: 1 }

  - interval: 1m
    input_series:
      - { series: 'sunvane_alert{site="a",name="delivery-failed",subject="folder"}', values: "1x3" }
      - { series: 'sunvane_alert{site="b",name="delivery-failed",subject="folder"}', values: "_ _ 1" }
      - { series: 'sunvane_alert{site="c",name="schedule-limit",subject="2025-10-26"}', values: "1x3" }
    promql_expr_test:
      - expr: count by (alertname, site) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="SunvaneDeliveryFailed",site="a"}', value: 1 }
          - { labels: '{alertname="SunvaneScheduleLimit",site="c"}', value: 1 }
