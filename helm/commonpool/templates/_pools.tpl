{{/* The pools file, as a ConfigMap's data. */}}
{{- define "commonpool.poolsData" -}}
{{- $text := .Values.poolsFile -}}
{{- if not $text -}}
{{- $example := dict "example" (dict "policy" "level" "resources" (dict "requests" "100/s")) -}}
{{- include "commonpool.checkNames" (list "pools" .Values.pools) -}}
{{- $text = dict "version" 1 "pools" (.Values.pools | default $example) | toPrettyJson -}}
{{- end -}}
data: {{- dict "pools.yaml" $text | toYaml | nindent 2 }}
{{- end }}

{{/*
Helm has read an unquoted no, off, y or the like as a boolean before any template runs, so all that
can be done is to refuse it. Takes a path and the value there.
*/}}
{{- define "commonpool.checkNames" -}}
{{- $path := first . -}}
{{- if kindIs "map" (last .) -}}
{{- range $key, $value := last . -}}
{{- if has $key (list "true" "false") -}}
{{- fail (printf "%s has a name that Helm read as %s, as it does an unquoted yes, no, on, off, y or n; put the name in quotes, or give the pools as poolsFile" $path $key) -}}
{{- end -}}
{{- include "commonpool.checkNames" (list (printf "%s.%s" $path $key) $value) -}}
{{- end -}}
{{- end -}}
{{- end }}

{{/* Whether the brokers read a pools file. Rule files take the place of the example pool. */}}
{{- define "commonpool.hasPools" -}}
{{- if or .Values.pools .Values.poolsFile .Values.poolsConfigMap (not (.Values.ratelimit).configMap) }}true{{ end -}}
{{- end }}

{{/* Adds the rule files to a mapping of volumes. Takes the mapping and the root. */}}
{{- define "commonpool.addRules" -}}
{{- with ((last .).Values.ratelimit).configMap }}{{ $_ := set (first $) "ratelimit" (dict "configMap" (dict "name" .)) }}{{ end -}}
{{- end }}

{{/* The flags that read them, as a JSON list. */}}
{{- define "commonpool.ruleFlags" -}}
{{- $rules := .Values.ratelimit | default dict -}}
{{- list (and $rules.configMap "--ratelimit-config=/etc/commonpool/ratelimit") (and $rules.mergeDomains "--ratelimit-merge-domains") | compact | toJson -}}
{{- end }}
