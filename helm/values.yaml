image:
  repository: sunvane  # build the Dockerfile and push it to your own registry
  tag: ""              # default: the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: []

# The text of sunvane.toml: --set-file config=sunvane.toml
config: ""
# The CSV file that [sites_file] names: --set-file sites=sites.csv. Both share a ConfigMap's 1 MB,
# so keep a longer list on the claim or at a URL.
sites: ""
# Brokers, in place of kafka.servers in the configuration.
kafka: ""

# The archive and the models must be shared: give [storage] URLs in the configuration,
# or name a ReadWriteMany claim here, which is mounted at /data.
existingClaim: ""

# Secrets that you have created. Their keys become environment variables, such as
# the `env` of a [[token]], SUNVANE_KAFKA_PASSWORD and AWS_SECRET_ACCESS_KEY.
envSecrets: []
# A Secret of certificates, mounted at /etc/sunvane/tls.
tlsSecret: ""
# A Secret of tokens, for the `file` of a [[token]]. Only the gateway has it, at /etc/sunvane/tokens.
tokenSecret: ""
env: {}

defaults:
  replicas: 2
  resources:
    requests: { cpu: 100m, memory: 512Mi }
    limits: { memory: 2Gi }
  scratch: 10Gi  # the local copy of state
  nodeSelector: {}
  tolerations: []

# Each entry overrides the defaults.
services:
  ingestion: {}
  archiving: {}
  training:
    resources:
      requests: { cpu: "1", memory: 1Gi }
      limits: { memory: 4Gi }
  portfolio: {}
  desk: {}
  verification: {}
  gateway: {}

# A Deployment for each group, which runs those of its `models` that the configuration uses.
# One without `models` runs those that no other group lists.
modelGroups:
  references:
    models: [persistence, moving-average, climatology, new-reference, peen]
  main: {}

gateway:
  # In place of a [[token]]: lets anything that reaches the gateway's Service read and write.
  noAuth: false
  # Above 1, each shard is a Deployment that holds a part of the fleet. They need SUNVANE_SHARD_TOKEN in envSecrets.
  shards: 1

topicJob:
  enabled: true
disruptionBudgets:
  enabled: true
serviceMonitor:
  enabled: false
  interval: 30s
  # With [[token]] tables, the gateway's metrics need a token for all sites: { name: SECRET, key: KEY }
  token: {}
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
