apiVersion: v2
name: sunvane
description: Live wind and solar power forecasts on your own Kafka
type: application
version: 0.2.0
appVersion: 0.2.0
