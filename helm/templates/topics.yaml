{{- if .Values.topicJob.enabled }}
# Not a hook: the services wait for the topics, so `helm install --wait` would never reach one.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "sunvane.name" . }}-topics-{{ .Release.Revision }}
  labels: {{- include "sunvane.labels" . | nindent 4 }}
spec:
  backoffLimit: 10
  template:
    spec:
      restartPolicy: OnFailure
      {{- $args := list "topics" "create" "/etc/sunvane/config/sunvane.toml" }}
      {{- include "sunvane.pod" (dict "root" . "workload" .Values.defaults "args" $args) | nindent 6 }}
{{- end }}
