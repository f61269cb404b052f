{{- define "sunvane.name" -}}
{{- contains "sunvane" .Release.Name | ternary .Release.Name (printf "sunvane-%s" .Release.Name) | trunc 40 | trimSuffix "-" -}}
{{- end }}

{{- define "sunvane.labels" -}}
app.kubernetes.io/name: sunvane
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{/* The part of a pod's spec that all pods share. Takes root, workload, args and tokenSecret. */}}
{{- define "sunvane.pod" -}}
{{- $values := .root.Values -}}
automountServiceAccountToken: false
enableServiceLinks: false  # a Service named sunvane would otherwise set SUNVANE_PORT
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch  # or each start would walk the whole archive
  seccompProfile: { type: RuntimeDefault }
nodeSelector: {{ toJson .workload.nodeSelector }}
tolerations: {{ toJson .workload.tolerations }}
{{- with $values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
volumes:
  - name: config
    configMap: { name: {{ include "sunvane.name" .root }} }
  - name: scratch
    emptyDir: { sizeLimit: {{ .workload.scratch }} }
  {{- with $values.existingClaim }}
  - name: data
    persistentVolumeClaim: { claimName: {{ quote . }} }
  {{- end }}
  {{- with $values.tlsSecret }}
  - name: tls
    secret: { secretName: {{ quote . }} }
  {{- end }}
  {{- with .tokenSecret }}
  - name: tokens
    secret: { secretName: {{ quote . }} }
  {{- end }}
containers:
  - name: sunvane
    image: "{{ $values.image.repository }}:{{ $values.image.tag | default .root.Chart.AppVersion }}"
    imagePullPolicy: {{ $values.image.pullPolicy }}
    args: {{ toJson .args }}
    env:
      {{- range $name, $value := merge (dict) $values.env (dict "SUNVANE_KAFKA" $values.kafka) }}
      - { name: {{ quote $name }}, value: {{ quote $value }} }
      {{- end }}
    {{- with $values.envSecrets }}
    envFrom:
      {{- range . }}
      - secretRef: { name: {{ quote . }} }
      {{- end }}
    {{- end }}
    resources: {{ toJson .workload.resources }}
    securityContext:
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities: { drop: [ALL] }
    volumeMounts:
      - { name: config, mountPath: /etc/sunvane/config, readOnly: true }
      - { name: scratch, mountPath: /tmp }
      {{- if $values.existingClaim }}
      - { name: data, mountPath: /data }
      {{- end }}
      {{- if $values.tlsSecret }}
      - { name: tls, mountPath: /etc/sunvane/tls, readOnly: true }
      {{- end }}
      {{- if .tokenSecret }}
      - { name: tokens, mountPath: /etc/sunvane/tokens, readOnly: true }
      {{- end }}
{{- end }}
