{{/* Short enough for every suffix, and for the hash that a StatefulSet adds in a label. */}}
{{- define "commonpool.name" -}}
{{- $name := .Release.Name | replace "." "-" -}}
{{- if not (contains "commonpool" $name) }}{{ $name = printf "%s-commonpool" $name }}{{ end -}}
{{- if not (regexMatch "^[a-z]" $name) }}{{ $name = printf "commonpool-%s" $name }}{{ end -}}
{{- if gt (len $name) 46 -}}
{{- $name = printf "%s-%s" (trunc 39 $name | trimSuffix "-") (sha256sum .Release.Name | trunc 6) -}}
{{- end -}}
{{- .Values.fullnameOverride | default $name -}}
{{- end }}

{{- define "commonpool.host" -}}
{{ include "commonpool.name" . }}.{{ .Release.Namespace }}.svc
{{- end }}

{{/* Takes the root and a component. */}}
{{- define "commonpool.selector" -}}
app.kubernetes.io/name: commonpool
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/*
An object's metadata. Takes `root`, and optionally `suffix`, `component`, `namespace`, `labels` and
`annotations`.
*/}}
{{- define "commonpool.metadata" -}}
{{- $root := .root -}}
{{- $labels := include "commonpool.selector" (list $root (.component | default "broker")) | fromYaml -}}
{{- $_ := set $labels "app.kubernetes.io/version" $root.Chart.AppVersion -}}
{{- $_ = set $labels "app.kubernetes.io/managed-by" $root.Release.Service -}}
{{- $_ = set $labels "helm.sh/chart" (printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_" | trunc 63) -}}
metadata:
  name: {{ list (include "commonpool.name" $root) .suffix | compact | join "-" | quote }}
  namespace: {{ .namespace | default $root.Release.Namespace | quote }}
  labels: {{- merge $labels (.labels | default dict) | toYaml | nindent 4 }}
  {{- with .annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{- define "commonpool.tokenSecret" -}}
{{ .Values.auth.tokenSecret | default (printf "%s-tokens" (include "commonpool.name" .)) }}
{{- end }}

{{- define "commonpool.adminSecret" -}}
{{ .Values.auth.adminSecret | default (printf "%s-admin" (include "commonpool.name" .)) }}
{{- end }}

{{/* Empty if there is no gateway token. */}}
{{- define "commonpool.gatewaySecret" -}}
{{- if .Values.auth.gatewaySecret }}{{ .Values.auth.gatewaySecret }}
{{- else if .Values.auth.gateway }}{{ include "commonpool.name" . }}-gateway
{{- end }}
{{- end }}

{{/* Empty if there is no viewer token. */}}
{{- define "commonpool.viewerSecret" -}}
{{- if .Values.auth.viewerSecret }}{{ .Values.auth.viewerSecret }}
{{- else if .Values.auth.viewer }}{{ include "commonpool.name" . }}-viewer
{{- end }}
{{- end }}

{{/* The HTTP API's scheme. Meshes and ingress controllers read it from a port's name or appProtocol. */}}
{{- define "commonpool.scheme" -}}
{{ if .Values.tls.secret }}https{{ else }}http{{ end }}
{{- end }}

{{/* Not empty if the chart runs Redis. */}}
{{- define "commonpool.bundled" -}}
{{ if not (or .Values.redis.url .Values.redis.urlSecret) }}true{{ end }}
{{- end }}

{{/* Empty if Redis has no password, or has it in its URL. */}}
{{- define "commonpool.redisSecret" -}}
{{- if .Values.redis.passwordSecret }}{{ .Values.redis.passwordSecret }}
{{- else if include "commonpool.bundled" . }}{{ include "commonpool.name" . }}-redis
{{- end }}
{{- end }}
