{{- $config := "/etc/sunvane/config/sunvane.toml" }}
{{- $workloads := dict }}
{{- range $name, $own := .Values.services }}
{{- $args := list "service" $name $config "--data" "/data" }}
{{- if and (eq $name "gateway") $.Values.gateway.noAuth }}{{ $args = append $args "--no-auth" }}{{ end }}
{{- $_ := set $workloads $name (dict "own" $own "args" $args) }}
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
      labels: {{ $labels }}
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
      {{- $tokens := eq $name "gateway" | ternary $.Values.tokenSecret "" }}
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
