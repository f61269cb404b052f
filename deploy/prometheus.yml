global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [rules.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]

scrape_configs:
  # The rules expect a job whose name contains "sunvane".
  - job_name: sunvane
    static_configs:
      - targets:
          - ingestion:8000
          - archiving:8000
          - training:8000
          - forecasting:8000
          - portfolio:8000
          - desk:8000
          - verification:8000
          - gateway:8000
