{{- /* Each key keeps the value that the cluster has for it, so an upgrade locks nobody out. */ -}}
{{- $wanted := dict }}
{{- if and .Values.auth.enabled (not .Values.auth.tokenSecret) }}
{{- $_ := set $wanted "tokens" .Values.auth.tenants }}
{{- end }}
{{- if and .Values.auth.enabled (not .Values.auth.adminSecret) }}
{{- $_ := set $wanted "admin" (list "token") }}
{{- end }}
{{- if and .Values.auth.gateway (not .Values.auth.gatewaySecret) }}
{{- $_ := set $wanted "gateway" (list "token") }}
{{- end }}
{{- if and .Values.auth.viewer (not .Values.auth.viewerSecret) }}
{{- $_ := set $wanted "viewer" (list "token") }}
{{- end }}
{{- if and (include "commonpool.bundled" .) (not .Values.redis.passwordSecret) }}
{{- $_ := set $wanted "redis" (list .Values.redis.passwordKey) }}
{{- end }}
{{- range $suffix, $keys := $wanted }}
{{- $name := printf "%s-%s" (include "commonpool.name" $) $suffix }}
{{- $kept := (lookup "v1" "Secret" $.Release.Namespace $name).data | default dict }}
---
apiVersion: v1
kind: Secret
{{ include "commonpool.metadata" (dict "root" $ "suffix" $suffix) }}
type: Opaque
data:
  {{- range $keys }}
  {{ quote . }}: {{ get $kept . | default (randAlphaNum 40 | b64enc) | quote }}
  {{- end }}
{{- end }}
