{{- $name := include "commonpool.name" . }}
{{- if .Values.serviceMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "commonpool.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) }}
spec:
  jobLabel: commonpool/job
  selector:
    matchLabels: {commonpool/job: {{ quote $name }}}
  endpoints:
    - {port: metrics, path: /metrics, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}

{{- if .Values.prometheusRule.enabled }}
{{- $options := .Values.prometheusRule }}
{{- /* Each release's rules see only its own series, so two releases can share a Prometheus. */}}
{{- $text := .Files.Get "files/rules.yaml" | replace "job=\"commonpool\"" (printf "job=%q, namespace=%q" $name .Release.Namespace) }}
{{- $groups := (fromYaml $text).groups }}
{{- $unknown := $options.disabled }}
{{- range $group := $groups }}
{{- $kept := list }}
{{- range $rule := $group.rules }}
{{- if and $rule.alert $options.runbookUrl }}
{{- $_ := set $rule.annotations "runbook_url" (printf "%s#%s" $options.runbookUrl (lower $rule.alert)) }}
{{- end }}
{{- if has $rule.alert $options.disabled }}{{ $unknown = without $unknown $rule.alert }}
{{- else }}{{ $kept = append $kept $rule }}
{{- end }}
{{- end }}
{{- $_ := set $group "rules" $kept }}
{{- end }}
{{- with $unknown }}
{{- fail (printf "prometheusRule.disabled: there is no alert %s; docs/guides/runbook.md lists them" (first .)) }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "commonpool.metadata" (dict "root" . "labels" $options.labels) }}
spec:
  groups: {{- toYaml $groups | nindent 4 }}
{{- end }}

{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "commonpool.metadata" (merge (dict "root" . "suffix" "dashboard") .Values.dashboard) }}
data: {{- dict "commonpool.json" (.Files.Get "files/dashboard.json") | toYaml | nindent 2 }}
{{- end }}
