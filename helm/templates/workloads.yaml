{{- $config := "/etc/sunvane/config/sunvane.toml" }}
{{- $workloads := dict }}
{{- range $name, $own := .Values.services }}
{{- $args := list "service" $name $config "--data" "/data" }}
{{- if and (eq $name "gateway") $.Values.gateway.noAuth }}{{ $args = append $args "--no-auth" }}{{ end }}
{{- $_ := set $workloads $name (dict "own" $own "args" $args "isGateway" (eq $name "gateway")) }}
{{- end }}
{{- $shards := int .Values.gateway.shards }}
{{- if and $workloads.gateway (gt $shards 1) }}
{{- $urls := list }}
{{- range until $shards }}{{ $urls = append $urls (printf "http://%s-gateway-%d:8000" (include "sunvane.name" $) .) }}{{ end }}
{{- range until $shards }}
{{- $args := concat $workloads.gateway.args (list "--shards" (join "," $urls) "--shard" (toString .)) }}
{{- $_ := set $workloads (printf "gateway-%d" .) (merge (dict "args" $args "isShard" true) $workloads.gateway) }}
{{- end }}
{{- $_ := unset $workloads "gateway" }}
---
# Any shard answers for the whole fleet. Without the chart's labels, the ServiceMonitor scrapes no pod twice.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "sunvane.name" . }}-gateway
spec:
  selector: {{ include "sunvane.labels" . | fromYaml | merge (dict "sunvane/shard-of" "gateway") | toJson }}
  ports:
    - { name: http, port: 8000, targetPort: http }
{{- end }}
{{- $listed := list }}
{{- range .Values.modelGroups }}{{ $listed = concat $listed (.models | default list) }}{{ end }}
{{- range $name, $own := .Values.modelGroups }}
{{- $choice := empty $own.models | ternary (list "--except" (join "," $listed)) (list "--models" (join "," $own.models)) }}
{{- $args := concat (list "service" "forecasting" $config "--data" "/data") $choice }}
{{- $_ := set $workloads (print "models-" $name) (dict "own" $own "args" $args) }}
{{- end }}

{{- range $name, $entry := $workloads }}
{{- $workload := mergeOverwrite (deepCopy $.Values.defaults) $entry.own }}
{{- $labels := printf "%s\napp.kubernetes.io/component: %s" (include "sunvane.labels" $) $name | fromYaml | toJson }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "sunvane.name" $ }}-{{ $name }}
  labels: {{ $labels }}
spec:
  replicas: {{ $workload.replicas }}
  selector: { matchLabels: {{ $labels }} }
  template:
    metadata:
      labels: {{ $entry.isShard | default false | ternary (dict "sunvane/shard-of" "gateway") dict | merge (fromJson $labels) | toJson }}
      annotations:
        # A change of `sites` alone needs no new pods: ingestion reloads the file.
        checksum/config: {{ sha256sum $.Values.config }}
    spec:
      terminationGracePeriodSeconds: 40
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: {{ $labels }} }
      {{- $tokens := $entry.isGateway | default false | ternary $.Values.tokenSecret "" }}
      {{- include "sunvane.pod" (dict "root" $ "workload" $workload "args" $entry.args "tokenSecret" $tokens) | nindent 6 }}
          ports:
            - { name: http, containerPort: 8000 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 90
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 10
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "sunvane.name" $ }}-{{ $name }}
  labels: {{ $labels }}
spec:
  selector: {{ $labels }}
  ports:
    - { name: http, port: 8000, targetPort: http }
{{- if $.Values.disruptionBudgets.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "sunvane.name" $ }}-{{ $name }}
  labels: {{ $labels }}
spec:
  maxUnavailable: 1
  selector: { matchLabels: {{ $labels }} }
{{- end }}
{{- end }}
