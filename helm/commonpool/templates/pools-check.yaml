{{- /* Running replicas would ignore a broken file, but the next one to start could not. */ -}}
{{- if and .Values.checkPools (not .Values.poolsConfigMap) }}
{{- $hook := dict "helm.sh/hook" "pre-upgrade" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- $object := dict "root" . "suffix" "check" "component" "check" }}
{{- $files := dict "pools" (dict "configMap" (dict "name" (printf "%s-check" (include "commonpool.name" .)))) }}
{{- include "commonpool.addRules" (list $files .) }}
apiVersion: v1
kind: ConfigMap
{{ include "commonpool.metadata" (merge (dict "annotations" (merge (dict "helm.sh/hook-weight" "-1") $hook)) $object) }}
{{ include "commonpool.poolsData" . }}
---
apiVersion: batch/v1
kind: Job
{{ include "commonpool.metadata" (merge (dict "annotations" $hook) $object) }}
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 240
  template:
    metadata:
      labels:
        {{- include "commonpool.selector" (list . "check") | nindent 8 }}
        # A sidecar would keep the Job from finishing, and the check uses no network.
        sidecar.istio.io/inject: "false"
      annotations: {linkerd.io/inject: disabled}
    spec:
      restartPolicy: Never
      {{- include "commonpool.pod" . | nindent 6 }}
      containers:
        - name: check
          {{- include "commonpool.container" . | nindent 10 }}
          command: {{ concat (list "commonpool" "check" "/etc/commonpool/pools/pools.yaml") (include "commonpool.ruleFlags" . | fromJsonArray) | toJson }}
          terminationMessagePolicy: FallbackToLogsOnError
          {{- include "commonpool.mounts" $files | nindent 10 }}
      {{- include "commonpool.volumes" $files | nindent 6 }}
{{- end }}
