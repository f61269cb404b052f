{{- $_ := include "sunvane.check" . }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "sunvane.name" . }}
  labels: {{- include "sunvane.labels" . | nindent 4 }}
data:
  sunvane.toml: {{ toJson .Values.config }}
  {{- with .Values.sites }}
  {{ (fromToml $.Values.config).sites_file.path | clean | quote }}: {{ toJson . }}
  {{- end }}
