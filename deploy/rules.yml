# docs/runbook.md says what to do about each alert.
groups:
  - name: sunvane-pipeline
    rules:
      - alert: SunvaneServiceDown
        # A pod that does not exist has no `up`. So the others say which groups the configuration needs.
        expr: |
          up{job=~".*sunvane.*"} == 0
            or sunvane_ready == 0
            or (max by (namespace, group) (sunvane_needed) unless on (namespace, group) sunvane_ready)
            or absent(up{job=~".*sunvane.*"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: >-
            {{ if $labels.instance }}{{ $labels.instance }} is down, or cannot reach its log or store{{ else }}No
            process runs {{ or $labels.group "Sunvane" }}{{ end }}

      - alert: SunvaneClockStopped
        expr: absent(changes(sunvane_clock_timestamp_seconds[10m]) > 0)
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "No site's clock is advancing, so no forecast is scheduled"

      - alert: SunvaneConsumerLag
        expr: sum by (group) (sunvane_lag{group!="training"}) > 500
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.group }} is {{ $value }} records behind"

      - alert: SunvaneMissingForecast
        # A site that has never had a forecast counts as overdue.
        expr: |
          max by (site) (sunvane_clock_timestamp_seconds - sunvane_schedule_seconds)
            - (max by (site) (sunvane_official_timestamp_seconds) or max by (site) (0 * sunvane_schedule_seconds))
            > 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The official forecast of {{ $labels.site }} is overdue"

      - alert: SunvaneStaleWeather
        expr: max by (site, subject) (sunvane_alert{name="stale-weather"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} has no fresh run of {{ $labels.subject }}"

      - alert: SunvaneSilentMeter
        expr: max by (site) (sunvane_reading_age_seconds) > 3 * 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} has sent no reading for {{ $value | humanizeDuration }}"

      - alert: SunvaneRejectedInput
        # Not increase(): in a rebalance, the counter moves with its site to another replica.
        expr: max by (site) (sunvane_rejected_total) - max by (site) (sunvane_rejected_total offset 30m) > 0
        labels: { severity: warning }
        annotations:
          summary: "Input for {{ or $labels.site \"an unknown site\" }} was refused"

      - alert: SunvaneServiceFailed
        expr: max by (site, subject) (sunvane_alert{name="service-failed"}) == 1 or sum by (group) (increase(sunvane_errors_total{group="router"}[1h])) > 0
        labels: { severity: critical }
        annotations:
          summary: "A service failed on a record, which is kept for a retry"

      - alert: SunvaneDamagedState
        expr: max by (site, group) (sunvane_damaged_state) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.group }} cannot read its state of {{ $labels.site }}"

      - alert: SunvaneConnectorFailed
        expr: max by (subject) (sunvane_alert{name="connector-failed"}) == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Input by {{ $labels.subject }} is failing"

      - alert: SunvaneFeedDegraded
        expr: max by (subject) (sunvane_alert{name="feed-degraded"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The newest run from {{ $labels.subject }} is late or partial, or the service warns of a change"

      - alert: SunvaneBadConfig
        expr: max by (subject) (sunvane_alert{name="bad-config"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "An edit of the configuration was refused, and the previous one is in force"

      - alert: SunvaneClockAhead
        expr: max by (site) (sunvane_alert{name="clock-ahead"}) == 1
        labels: { severity: critical }
        annotations:
          summary: "The clock of {{ $labels.site }} is ahead, so it gets no forecasts"

      - alert: SunvaneLogLost
        expr: max by (site) (sunvane_alert{name="log-lost"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} was started with an empty log beside its archive"

      - alert: SunvaneTrainingFailed
        expr: max by (site, subject) (sunvane_alert{name="training-failed"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.subject }} could not be trained for {{ $labels.site }}"

      - alert: SunvaneModelFailed
        expr: max by (site, subject) (sunvane_alert{name="model-failed"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.subject }} has failed at {{ $labels.site }}, and a fallback is used"

      - alert: SunvaneLateMember
        expr: max by (site) (sunvane_alert{name="late-member"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The portfolio {{ $labels.site }} uses older forecasts for some members"

      - alert: SunvaneStaleDayAhead
        expr: max by (site) (sunvane_alert{name="stale-day-ahead"}) == 1
        labels: { severity: critical }
        annotations:
          summary: "The gate is near, and the day-ahead product of {{ $labels.site }} would rest on a fallback"

      - alert: SunvaneNoBid
        expr: max by (site) (sunvane_alert{name="no-bid"}) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }} has no bid for the next market day"

      - alert: SunvanePositionLimit
        expr: max by (site, subject) (sunvane_alert{name="position-limit"}) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }} is {{ $labels.subject }} by more than its position limit"

      - alert: SunvaneDeliveryFailed
        expr: max by (site) (sunvane_alert{name="delivery-failed"}) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A bid or schedule of {{ $labels.site }} cannot be written to its market's folder"

      - alert: SunvaneScheduleLimit
        expr: max by (site, subject) (sunvane_alert{name="schedule-limit"}) == 1
        labels: { severity: critical }
        annotations:
          summary: "The schedule of {{ $labels.site }} for {{ $labels.subject }} takes no more revisions"

      - alert: SunvaneUnannouncedOutage
        expr: max by (site) (sunvane_alert{name="unannounced-outage"}) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }} has an outage or is curtailed, and no availability entry says so"

      - alert: SunvaneDegradedWeather
        expr: max by (site) (sunvane_alert{name="degraded-weather"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "The weather of {{ $labels.site }} is partial or suspect"

  # The alert on sunvane.alerts has the period, the probability and the size.
  - name: sunvane-warnings
    rules:
      - alert: SunvaneStorm
        expr: max by (site) (sunvane_alert{name="storm"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "High wind may shut {{ $labels.site }} down"

      - alert: SunvaneRamp
        expr: max by (site, subject) (sunvane_alert{name="ramp"}) == 1
        labels: { severity: info }
        annotations:
          summary: "Power at {{ $labels.site }} may ramp {{ $labels.subject }}"

      - alert: SunvaneIcing
        expr: max by (site) (sunvane_alert{name="icing"}) == 1
        labels: { severity: info }
        annotations:
          summary: "The blades at {{ $labels.site }} may ice (not validated)"

      - alert: SunvaneSnow
        expr: max by (site) (sunvane_alert{name="snow"}) == 1
        labels: { severity: info }
        annotations:
          summary: "Snow may cover {{ $labels.site }} (not validated)"

  # Sunvane raises these only on enough evidence, so they need no further wait.
  - name: sunvane-drift
    rules:
      - alert: SunvaneDrift
        expr: max by (site, cause) (sunvane_alert{name="drift"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} has drifted; the likely cause is the {{ $labels.cause }}"

      - alert: SunvaneBias
        expr: max by (site) (sunvane_alert{name="bias"}) == 1
        labels: { severity: info }
        annotations:
          summary: "The official forecast of {{ $labels.site }} has been biased for a month"

      - alert: SunvaneCalibration
        expr: max by (site) (sunvane_alert{name="calibration"}) == 1
        labels: { severity: info }
        annotations:
          summary: "The quantiles of {{ $labels.site }} are no longer calibrated"

      - alert: SunvaneSkill
        expr: max by (site) (sunvane_alert{name="skill"}) == 1
        labels: { severity: warning }
        annotations:
          summary: "A reference model has beaten the official forecast of {{ $labels.site }}"
