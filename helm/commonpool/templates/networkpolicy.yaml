{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $bundled := include "commonpool.bundled" . }}
{{- $egress := or $bundled $policy.egress }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "commonpool.metadata" (dict "root" .) }}
spec:
  podSelector:
    matchLabels: {{- include "commonpool.selector" (list . "broker") | nindent 6 }}
  policyTypes: [Ingress{{ if $egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: 7470}{{ if .Values.service.httpPort }}, {port: 7472}{{ end }}]
      from:
        - podSelector:
            matchLabels: {{- include "commonpool.selector" (list . "test") | nindent 14 }}
        {{- with $policy.clients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    {{- if .Values.auth.gatewayWithoutToken }}
    - ports: [{port: 7473}]
      from: {{- toYaml $policy.gateways | nindent 8 }}
    {{- end }}
    {{- /* A rule with an empty `from` would admit everyone. */}}
    {{- with $policy.scrapers }}
    - ports: [{port: 7471}]
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
  {{- if $egress }}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    {{- if $bundled }}
    - ports: [{port: 6379}]
      to:
        - podSelector:
            matchLabels: {{- include "commonpool.selector" (list . "redis") | nindent 14 }}
    {{- end }}
    {{- /* OpenShift's DNS Service forwards port 53 to 5353, and a policy sees the pod's port. */}}
    - ports: [{port: 5353, protocol: UDP}, {port: 5353, protocol: TCP}]
      to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: openshift-dns}
    {{- with $policy.egress }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- end }}
{{- if $bundled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "commonpool.metadata" (dict "root" . "suffix" "redis" "component" "redis") }}
spec:
  podSelector:
    matchLabels: {{- include "commonpool.selector" (list . "redis") | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 6379}]
      from:
        - podSelector:
            matchLabels: {{- include "commonpool.selector" (list . "broker") | nindent 14 }}
{{- end }}
{{- end }}
