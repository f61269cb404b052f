{{- if not .Values.config }}
{{- fail "give your configuration: --set-file config=sunvane.toml" }}
{{- end }}
{{- if not (or .Values.existingClaim (contains "storage" .Values.config)) }}
{{- fail "services share the archive and the models: set [storage] in the configuration, or existingClaim" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "sunvane.name" . }}
  labels: {{- include "sunvane.labels" . | nindent 4 }}
data:
  sunvane.toml: {{ toJson .Values.config }}
