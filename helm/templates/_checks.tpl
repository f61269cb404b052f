{{/*
Refuses what would install, and then leave pods crashing or apart from each other.
Sunvane checks the rest of the configuration itself, first in the Job that creates the topics.
*/}}
{{- define "sunvane.check" -}}
{{- $values := .Values }}
{{- if not $values.config }}
{{- fail "give your configuration: --set-file config=sunvane.toml" }}
{{- end }}
{{- $config := fromToml $values.config }}
{{- with $config.Error }}{{ fail (print "config is not valid TOML: " .) }}{{ end }}
{{- if gt (add (len $values.config) (len ($values.sites | default ""))) 1000000 }}
{{- fail "config and sites do not fit a ConfigMap's 1 MB: put the sites file on the claim or at a URL, and name it in sites_file.path" }}
{{- end }}
{{- $context := dict "root" . "config" $config }}
{{- include "sunvane.checkStorage" $context }}
{{- include "sunvane.checkKafka" $context }}
{{- include "sunvane.checkSites" $context }}
{{- if hasKey $values.services "gateway" }}{{ include "sunvane.checkTokens" $context }}{{ end }}
{{- if gt (int $values.gateway.shards) 1 }}{{ include "sunvane.checkShards" $context }}{{ end }}
{{- end }}

{{- define "sunvane.checkShards" -}}
{{- $partitions := dig "kafka" "partitions" 12 .config | int }}
{{- if gt (int .root.Values.gateway.shards) $partitions }}
{{- fail (printf "gateway.shards cannot exceed kafka.partitions, which is %d" $partitions) }}
{{- end }}
{{- include "sunvane.checkVariable" (dict "root" .root "setting" "gateway.shards" "name" "SUNVANE_SHARD_TOKEN") }}
{{- end }}

{{- define "sunvane.checkStorage" -}}
{{- range $name := list "archive" "models" }}
{{- $place := dig "storage" $name (print "/data/" $name) $.config | toString | trimPrefix "file://" }}
{{- $isRemote := and (contains "://" $place) (not (regexMatch "^(memory|local)://" $place)) }}
{{- if not (or $isRemote (and $.root.Values.existingClaim (hasPrefix "/data/" (print (clean $place) "/")))) }}
{{- fail (printf "services share the archive and the models: set storage.%s in the configuration to a URL such as s3://, or set existingClaim and keep it under /data" $name) }}
{{- end }}
{{- end }}
{{- end }}

{{- define "sunvane.checkKafka" -}}
{{- $kafka := .config.kafka | default dict }}
{{- if not (or .root.Values.kafka .root.Values.env.SUNVANE_KAFKA $kafka.servers) }}
{{- fail "name the brokers: --set kafka=HOST:PORT, or kafka.servers in the configuration" }}
{{- end }}
{{- if $kafka.sasl }}
{{- range list "SUNVANE_KAFKA_USERNAME" "SUNVANE_KAFKA_PASSWORD" }}
{{- include "sunvane.checkVariable" (dict "root" $.root "setting" "kafka.sasl" "name" .) }}
{{- end }}
{{- end }}
{{- range $key, $path := pick $kafka "ca_file" "cert_file" "key_file" }}
{{- include "sunvane.checkFile" (dict "root" $.root "setting" (print "kafka." $key) "path" $path "advice" "put it in tlsSecret, under /etc/sunvane/tls/") }}
{{- end }}
{{- with dig "mqtt" "ca_file" "" .config }}
{{- include "sunvane.checkFile" (dict "root" $.root "setting" "mqtt.ca_file" "path" . "advice" "put it in tlsSecret, under /etc/sunvane/tls/") }}
{{- end }}
{{- end }}

{{- define "sunvane.checkSites" -}}
{{- $path := dig "sites_file" "path" "" .config }}
{{- if .root.Values.sites }}
{{- if not (regexMatch "^\\w[\\w.-]*$" (clean $path)) }}
{{- fail "sites is given, so the configuration needs [sites_file] with a plain name, such as path = \"sites.csv\"; for a list elsewhere, empty it with --set sites=" }}
{{- end }}
{{- /* Helm stores values as JSON, which spoils other bytes. */}}
{{- if regexMatch "[\\x{FFFD}\\x00]" .root.Values.sites }}
{{- fail "sites must be a CSV file in UTF-8; put any other file on the claim or at a URL" }}
{{- end }}
{{- else if $path }}
{{- include "sunvane.checkFile" (dict "root" .root "setting" "sites_file.path" "path" $path "advice" "add --set-file sites=FILE, or put it on the claim or at a URL") }}
{{- end }}
{{- end }}

{{- define "sunvane.checkTokens" -}}
{{- $values := .root.Values }}
{{- if not (or .config.token $values.gateway.noAuth) }}
{{- fail "the gateway needs a token: add a [[token]] table to the configuration, with env = \"NAME\", and list a Secret with that key in envSecrets; see docs/deployment.md. Or set gateway.noAuth=true to let anyone read and write" }}
{{- end }}
{{- if kindIs "map" .config.token }}{{ fail "write [[token]], with two pairs of brackets" }}{{ end }}
{{- range .config.token }}
{{- $setting := printf "the token %q" (toString .name) }}
{{- with .env }}{{ include "sunvane.checkVariable" (dict "root" $.root "setting" $setting "name" .) }}{{ end }}
{{- with .file }}
{{- include "sunvane.checkFile" (dict "root" $.root "setting" $setting "path" . "advice" "put it in tokenSecret, under /etc/sunvane/tokens/") }}
{{- end }}
{{- end }}
{{- $monitor := $values.serviceMonitor }}
{{- if and .config.token $monitor.enabled (not $monitor.token) (not (dig "gateway" "open_metrics" false .config)) }}
{{- fail "the gateway's metrics need a token: set serviceMonitor.token, or gateway.open_metrics in the configuration" }}
{{- end }}
{{- end }}

{{/* A Secret that cannot be seen, as in `helm template` or before it is made, may hold any key. */}}
{{- define "sunvane.checkVariable" -}}
{{- $given := hasKey .root.Values.env .name }}
{{- range .root.Values.envSecrets }}
{{- $secret := lookup "v1" "Secret" $.root.Release.Namespace . }}
{{- $given = or $given (not $secret) (hasKey ($secret.data | default dict) $.name) }}
{{- end }}
{{- if not $given }}
{{- fail (printf "%s needs the variable %s: list a Secret with that key in envSecrets" .setting .name) }}
{{- end }}
{{- end }}

{{/* A path outside the chart's own mounts passes, since an image of your own may hold the file. */}}
{{- define "sunvane.checkFile" -}}
{{- $values := .root.Values }}
{{- $missing := not (or (isAbs .path) (contains "://" .path)) }}
{{- range $mount, $source := dict "/data/" $values.existingClaim "/etc/sunvane/tls/" $values.tlsSecret "/etc/sunvane/tokens/" $values.tokenSecret }}
{{- $missing = or $missing (and (hasPrefix $mount $.path) (not $source)) }}
{{- end }}
{{- if $missing }}{{ fail (printf "%s names %s, which no pod has: %s" .setting .path .advice) }}{{ end }}
{{- end }}
