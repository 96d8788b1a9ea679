{{- $service := .Values.service }}
{{- $scheme := include "commonpool.scheme" . }}
{{- $gateway := ternary "grpc" "gateway" (not .Values.auth.gatewayWithoutToken) }}
# For clients. Each has one long stream that any replica can take over, so there is no affinity.
apiVersion: v1
kind: Service
{{ include "commonpool.metadata" (dict "root" . "annotations" $service.annotations) }}
spec:
  type: {{ $service.type }}
  {{- with $service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector: {{- include "commonpool.selector" (list . "broker") | nindent 4 }}
  ports:
    - name: grpc
      port: {{ int $service.port }}
      targetPort: grpc
      appProtocol: {{ quote $service.appProtocol }}
    {{- with $service.gatewayPort }}
    - {name: grpc-gateway, port: {{ int . }}, targetPort: {{ $gateway }}, appProtocol: grpc}
    {{- end }}
    {{- with $service.httpPort }}
    - name: {{ $scheme }}
      port: {{ int . }}
      targetPort: http
      appProtocol: {{ $scheme }}
    {{- end }}
---
# Every replica, ready or not: metrics and status matter most while Redis is away. The metrics have
# no authentication, so they are only here, where no load balancer can expose them.
apiVersion: v1
kind: Service
{{ include "commonpool.metadata" (dict "root" . "suffix" "headless" "labels" (dict "commonpool/job" (include "commonpool.name" .))) }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "commonpool.selector" (list . "broker") | nindent 4 }}
  ports:
    - {name: grpc, port: 7470, targetPort: grpc, appProtocol: {{ quote $service.appProtocol }}}
    - {name: metrics, port: 7471, targetPort: metrics, appProtocol: http}
    {{- if .Values.auth.gatewayWithoutToken }}
    - {name: grpc-gateway, port: 7473, targetPort: gateway, appProtocol: grpc}
    {{- end }}
    {{- if $service.httpPort }}
    - {name: {{ $scheme }}, port: 7472, targetPort: http, appProtocol: {{ $scheme }}}
    {{- end }}
