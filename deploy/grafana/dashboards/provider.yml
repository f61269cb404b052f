apiVersion: 1
providers:
  - { name: Sunvane, folder: Sunvane, type: file, options: { path: /etc/grafana/provisioning/dashboards } }
