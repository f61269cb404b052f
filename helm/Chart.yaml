apiVersion: v2
name: sunvane
description: Live wind and solar power forecasts on your own Kafka
type: application
version: 0.1.0
appVersion: 0.1.0
