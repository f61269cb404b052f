route:
  receiver: operations
  group_by: [alertname]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 12h

receivers:
  # Alerts show in Alertmanager's own page until you add an email, chat or pager here.
  - name: operations

inhibit_rules:
  # While a process is down, mute the alerts that follow from that: lag and missing forecasts.
  # A service without any process mutes nothing, since it may have been left out for good.
  - source_matchers: [alertname = SunvaneServiceDown, 'instance != ""']
    target_matchers: ['alertname =~ "SunvaneConsumerLag|SunvaneMissingForecast"']
  - source_matchers: [alertname = SunvaneClockStopped]
    target_matchers: [alertname = SunvaneMissingForecast]
