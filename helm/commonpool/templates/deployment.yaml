{{- $name := include "commonpool.name" . }}
{{- $selector := include "commonpool.selector" (list . "broker") }}
{{- $host := ternary "[::]" "0.0.0.0" .Values.ipv6 }}
{{- $redis := .Values.redis }}
{{- $tls := .Values.tls }}
{{- $files := dict "pools" (dict "configMap" (dict "name" (.Values.poolsConfigMap | default (printf "%s-pools" $name)))) }}
{{- include "commonpool.addRules" (list $files .) }}
{{- include "commonpool.addTokens" (list $files .) }}
{{- with include "commonpool.gatewaySecret" . }}{{ include "commonpool.addSecret" (list $files "gateway" . "token") }}{{ end }}
{{- with include "commonpool.viewerSecret" . }}{{ include "commonpool.addSecret" (list $files "viewer" . "token") }}{{ end }}
{{- with include "commonpool.redisSecret" . }}{{ include "commonpool.addSecret" (list $files "redis" . $redis.passwordKey "password") }}{{ end }}
{{- with $redis.tlsSecret }}{{ include "commonpool.addSecret" (list $files "redis-tls" .) }}{{ end }}
{{- with $tls.secret }}{{ include "commonpool.addSecret" (list $files "tls" .) }}{{ end }}
{{- with $tls.clientCASecret }}{{ include "commonpool.addSecret" (list $files "client-ca" . "ca.crt") }}{{ end }}
apiVersion: apps/v1
kind: Deployment
{{ include "commonpool.metadata" (dict "root" .) }}
spec:
  replicas: {{ int .Values.replicas }}
  minReadySeconds: 5
  # A replica that stops hands its members over, so another must be ready for them first.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    # No checksum of the pools or the Secrets belongs here: the broker reloads them in place.
    metadata:
      labels: {{- merge (fromYaml $selector) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "commonpool.pod" . | nindent 6 }}
      serviceAccountName: {{ quote $name }}
      terminationGracePeriodSeconds: 20
      {{- with .Values.affinity }}
      affinity: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.spread }}
      topologySpreadConstraints:
        {{- range $key, $otherwise := . }}
        - topologyKey: {{ quote $key }}
          whenUnsatisfiable: {{ $otherwise }}
          maxSkew: 1
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- $selector | nindent 14 }}
        {{- end }}
      {{- end }}
      containers:
        - name: broker
          {{- include "commonpool.container" . | nindent 10 }}
          command: [commonpool]
          args:
            - serve
            {{- if include "commonpool.hasPools" . }}
            - /etc/commonpool/pools/pools.yaml
            {{- end }}
            {{- range include "commonpool.ruleFlags" . | fromJsonArray }}
            - {{ . }}
            {{- end }}
            - --listen={{ $host }}:7470
            {{- if .Values.auth.gatewayWithoutToken }}
            - --gateway-listen={{ $host }}:7473
            {{- end }}
            - --metrics={{ $host }}:7471
            {{- if .Values.service.httpPort }}
            - --http={{ $host }}:7472
            {{- end }}
            - --log-format={{ .Values.log.format }}
            - --log-level={{ .Values.log.level }}
            {{- if .Values.auth.enabled }}
            - --token-dir=/etc/commonpool/tokens
            - --admin-token-file=/etc/commonpool/admin/token
            {{- else if not $tls.clientCASecret }}
            - --insecure
            {{- end }}
            {{- if $files.gateway }}
            - --gateway-token-file=/etc/commonpool/gateway/token
            {{- end }}
            {{- if $files.viewer }}
            - --viewer-token-file=/etc/commonpool/viewer/token
            {{- end }}
            {{- if $files.redis }}
            - --redis-password-file=/etc/commonpool/redis/password
            {{- end }}
            {{- if $tls.secret }}
            - --tls-cert=/etc/commonpool/tls/tls.crt
            - --tls-key=/etc/commonpool/tls/tls.key
            {{- end }}
            {{- if $tls.clientCASecret }}
            - --tls-client-ca=/etc/commonpool/client-ca/ca.crt
            {{- end }}
            {{- with $tls.tenantFromCert }}
            - --tenant-from-cert={{ . }}
            {{- end }}
            {{- /* Kubernetes expands $(NAME) in an argument, and reads $$ as one $. */}}
            {{- range $tls.adminCertNames }}
            - {{ printf "--admin-cert-name=%s" (replace "$" "$$" .) | quote }}
            {{- end }}
            {{- range $tls.gatewayCertNames }}
            - {{ printf "--gateway-cert-name=%s" (replace "$" "$$" .) | quote }}
            {{- end }}
            {{- range $tls.viewerCertNames }}
            - {{ printf "--viewer-cert-name=%s" (replace "$" "$$" .) | quote }}
            {{- end }}
          env:
            - name: COMMONPOOL_REDIS
              {{- if $redis.urlSecret }}
              valueFrom:
                secretKeyRef: {name: {{ quote $redis.urlSecret }}, key: url}
              {{- else }}
              value: {{ $redis.url | default (printf "redis://%s-redis:6379" $name) | quote }}
              {{- end }}
            {{- if .Values.auth.enabled }}
            # For `commonpool status` and `commonpool pool` under `kubectl exec`.
            - {name: COMMONPOOL_ADMIN_TOKEN_FILE, value: /etc/commonpool/admin/token}
            {{- end }}
            {{- with .Values.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: grpc, containerPort: 7470}
            - {name: metrics, containerPort: 7471}
            {{- if .Values.auth.gatewayWithoutToken }}
            - {name: gateway, containerPort: 7473}
            {{- end }}
            {{- if .Values.service.httpPort }}
            - {name: http, containerPort: 7472}
            {{- end }}
          {{- /* Only readiness depends on Redis, since a restart would not bring Redis back. */}}
          {{- range $probe, $path := dict "startup" "/healthz" "liveness" "/healthz" "readiness" "/readyz" }}
          {{ $probe }}Probe:
            {{- merge (dict "httpGet" (dict "path" $path "port" "metrics")) (get $.Values.probes $probe) | toYaml | nindent 12 }}
          {{- end }}
          # The pod must be out of the Service before it sends its clients back there.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          terminationMessagePolicy: FallbackToLogsOnError
          {{- include "commonpool.mounts" $files | nindent 10 }}
      {{- include "commonpool.volumes" $files | nindent 6 }}
---
apiVersion: v1
kind: ServiceAccount
{{ include "commonpool.metadata" (dict "root" .) }}
automountServiceAccountToken: false
{{- /* With one replica a budget could only block a node's drain, or do nothing. */}}
{{- if and .Values.podDisruptionBudget.enabled (gt (int .Values.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "commonpool.metadata" (dict "root" .) }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  # Without Redis no replica is ready, and that must not block the drain that would bring it back.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- end }}
