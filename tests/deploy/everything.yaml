# Every switch of the chart that can be on at once.
image:
  repository: team/commonpool
  digest: sha256:0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
imagePullSecrets: [{name: pull}]
replicas: 3
pools:
  api:
    policy: level
    lease: 2s
    resources: {tokens: 90k/min}
    tenants: {checkout: {weight: 3}}
auth: {tenants: [checkout, "no"], gateway: true, viewer: true}
tls: {secret: certificate, clientCASecret: clients}
redis:
  bundled: {storage: 1Gi, storageClass: fast}
service:
  type: LoadBalancer
  port: 443
  httpPort: 8443
  annotations: {example.com/internal: "true"}
  loadBalancerSourceRanges: [192.0.2.0/24]
ipv6: true
podDisruptionBudget: {maxUnavailable: 34%}
spread: {kubernetes.io/hostname: DoNotSchedule}
affinity:
  nodeAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 1
        preference: {matchExpressions: [{key: spot, operator: DoesNotExist}]}
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: platform, operator: Exists}]
priorityClassName: high
podAnnotations: {example.com/owner: platform}
podLabels: {team: platform}
extraEnv: [{name: GRPC_VERBOSITY, value: ERROR}]
networkPolicy:
  enabled: true
  egress: [{to: [{namespaceSelector: {matchLabels: {mesh: control}}}]}]
serviceMonitor: {enabled: true, labels: {release: monitoring}}
prometheusRule:
  enabled: true
  labels: {release: monitoring}
  disabled: [CommonpoolPoolSaturated]
  runbookUrl: https://example.com/runbook
dashboard: {enabled: true, namespace: monitoring, annotations: {grafana_folder: Platform}}
tests: {clientCertSecret: tester}
