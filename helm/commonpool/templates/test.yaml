{{- if .Values.tests.enabled }}
{{- $tests := .Values.tests }}
{{- $files := dict }}
{{- include "commonpool.addTokens" (list $files .) }}
{{- if and .Values.tls.secret $tests.caKey }}{{ include "commonpool.addSecret" (list $files "ca" .Values.tls.secret $tests.caKey "ca.crt") }}{{ end }}
{{- if .Values.tls.clientCASecret }}{{ include "commonpool.addSecret" (list $files "client" $tests.clientCertSecret) }}{{ end }}
{{- if .Values.tls.tenantFromCert }}{{ include "commonpool.addSecret" (list $files "admin-cert" $tests.adminCertSecret) }}{{ end }}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
apiVersion: v1
kind: Pod
{{ include "commonpool.metadata" (dict "root" . "suffix" "test" "component" "test" "annotations" $hook) }}
spec:
  restartPolicy: Never
  activeDeadlineSeconds: 240
  {{- include "commonpool.pod" . | nindent 2 }}
  containers:
    - name: test
      {{- include "commonpool.container" . | nindent 6 }}
      command:
        - python
        - -c
        - {{ .Files.Get "files/join.py" | toYaml | indent 10 | trim }}
        {{- if .Values.auth.enabled }}
        - /etc/commonpool/tokens
        {{- end }}
      env:
        - name: COMMONPOOL_BROKER
          value: {{ printf "%s:%d" ($tests.host | default (include "commonpool.host" .)) (int .Values.service.port) | quote }}
        {{- with .Values.service.httpPort }}
        - name: HTTP_ADDRESS
          value: {{ printf "%s:%d" ($tests.host | default (include "commonpool.host" $)) (int .) | quote }}
        {{- end }}
        {{- if .Values.auth.enabled }}
        - {name: COMMONPOOL_ADMIN_TOKEN_FILE, value: /etc/commonpool/admin/token}
        {{- end }}
        {{- if .Values.tls.secret }}
        - {name: COMMONPOOL_TLS, value: "true"}
        {{- end }}
        {{- if $files.ca }}
        - {name: COMMONPOOL_CA, value: /etc/commonpool/ca/ca.crt}
        {{- end }}
        {{- if $files.client }}
        - {name: COMMONPOOL_CLIENT_CERT, value: /etc/commonpool/client/tls.crt}
        - {name: COMMONPOOL_CLIENT_KEY, value: /etc/commonpool/client/tls.key}
        {{- end }}
        {{- if .Values.tls.tenantFromCert }}
        - {name: ADMIN_CERT_DIR, value: /etc/commonpool/admin-cert}
        {{- end }}
  {{- with $files }}
      {{- include "commonpool.mounts" . | nindent 6 }}
  {{- include "commonpool.volumes" . | nindent 2 }}
  {{- end }}
{{- end }}
