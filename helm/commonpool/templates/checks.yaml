{{- /* The rules between values, which the schema could refuse but not explain. */ -}}
{{- $redis := .Values.redis -}}
{{- if gt (list .Values.pools .Values.poolsFile .Values.poolsConfigMap | compact | len) 1 }}
{{- fail "pools, poolsFile and poolsConfigMap each define all the pools; give only one" }}
{{- end }}
{{- if and $redis.url $redis.urlSecret }}
{{- fail "redis.url and redis.urlSecret both name a Redis; give only one" }}
{{- end }}
{{- if regexMatch "://[^/@]*:[^/]*@|[?&]sentinel_password=" $redis.url }}
{{- fail "redis.url holds a password, which anyone who can list pods could read; use redis.passwordSecret, or put the whole URL in redis.urlSecret" }}
{{- end }}
{{- if and $redis.tlsSecret (include "commonpool.bundled" .) }}
{{- fail "redis.tlsSecret is for your own Redis, and the bundled one has no TLS; set redis.url too" }}
{{- end }}
{{- if and .Values.auth.enabled (not .Values.auth.tenants) (not .Values.auth.tokenSecret) }}
{{- fail "auth.tenants is empty, so no client could join; list a tenant, or set auth.tokenSecret" }}
{{- end }}
{{- with include "commonpool.gatewaySecret" . }}
{{- if not $.Values.auth.enabled }}
{{- fail "auth.gateway and auth.gatewaySecret need tokens; set auth.enabled=true, or with tls.tenantFromCert use tls.gatewayCertNames" }}
{{- end }}
{{- if has . (list (include "commonpool.adminSecret" $) (include "commonpool.tokenSecret" $)) }}
{{- fail (printf "the Secret %s would give the gateway's token to the admin or a tenant too; name another in auth.gatewaySecret" .) }}
{{- end }}
{{- end }}
{{- with include "commonpool.viewerSecret" . }}
{{- if not $.Values.auth.enabled }}
{{- fail "auth.viewer and auth.viewerSecret need tokens; set auth.enabled=true, or with tls.tenantFromCert use tls.viewerCertNames" }}
{{- end }}
{{- if has . (list (include "commonpool.adminSecret" $) (include "commonpool.tokenSecret" $) (include "commonpool.gatewaySecret" $)) }}
{{- fail (printf "the Secret %s would give the viewer's token another role too; name another in auth.viewerSecret" .) }}
{{- end }}
{{- end }}
{{- if eq (int .Values.service.httpPort) (int .Values.service.port) }}
{{- fail "service.httpPort is the same as service.port, which gRPC has; choose another, such as 7472" }}
{{- end }}
{{- if and .Values.service.gatewayPort (has (int .Values.service.gatewayPort) (list (int .Values.service.port) (int .Values.service.httpPort))) }}
{{- fail "service.gatewayPort is the same as service.port or service.httpPort; choose another, or 0 for none" }}
{{- end }}
{{- if and (.Values.ratelimit).mergeDomains (not (.Values.ratelimit).configMap) }}
{{- fail "ratelimit.mergeDomains is for rule files; set ratelimit.configMap too" }}
{{- end }}
{{- if .Values.auth.gatewayWithoutToken }}
{{- if not (and .Values.networkPolicy.enabled .Values.networkPolicy.gateways) }}
{{- fail "with auth.gatewayWithoutToken any pod could spend any tenant's permits; set networkPolicy.enabled=true, and name the gateway's pods in networkPolicy.gateways" }}
{{- end }}
{{- if or (ne .Values.service.type "ClusterIP") (not .Values.service.gatewayPort) }}
{{- fail "auth.gatewayWithoutToken needs a service.gatewayPort that stays inside the cluster; set one, and service.type=ClusterIP" }}
{{- end }}
{{- end }}
{{- if and .Values.tls.clientCASecret (not .Values.tls.secret) }}
{{- fail "tls.clientCASecret needs the broker's own certificate; set tls.secret too" }}
{{- end }}
{{- if and .Values.tls.clientCASecret .Values.tests.enabled (not .Values.tests.clientCertSecret) }}
{{- fail "with tls.clientCASecret, `helm test` needs a client certificate; set tests.clientCertSecret, or tests.enabled=false" }}
{{- end }}
{{- if .Values.tls.tenantFromCert }}
{{- if not .Values.tls.clientCASecret }}
{{- fail "tls.tenantFromCert needs client certificates; set tls.clientCASecret too" }}
{{- end }}
{{- if .Values.auth.enabled }}
{{- fail "tls.tenantFromCert and tokens would both say who a caller is; set auth.enabled=false" }}
{{- end }}
{{- if and .Values.tests.enabled (not (and .Values.tls.adminCertNames .Values.tests.adminCertSecret)) }}
{{- fail "with tls.tenantFromCert, `helm test` needs an admin's certificate too; set tls.adminCertNames and tests.adminCertSecret, or tests.enabled=false" }}
{{- end }}
{{- range .Values.tls.gatewayCertNames }}
{{- if has . ($.Values.tls.adminCertNames | default list) }}
{{- fail (printf "%q is in both tls.adminCertNames and tls.gatewayCertNames; use two names" .) }}
{{- end }}
{{- end }}
{{- range .Values.tls.viewerCertNames }}
{{- if has . (concat ($.Values.tls.adminCertNames | default list) ($.Values.tls.gatewayCertNames | default list)) }}
{{- fail (printf "%q is in tls.viewerCertNames and has another role too; use two names" .) }}
{{- end }}
{{- end }}
{{- else if .Values.tls.viewerCertNames }}
{{- fail "tls.viewerCertNames needs tls.tenantFromCert; set that to cn, dns or uri" }}
{{- else if .Values.tls.adminCertNames }}
{{- fail "tls.adminCertNames needs tls.tenantFromCert; set that to cn, dns or uri" }}
{{- else if .Values.tls.gatewayCertNames }}
{{- fail "tls.gatewayCertNames needs tls.tenantFromCert; set that to cn, dns or uri" }}
{{- end }}
{{- range $key, $_ := .Values.podLabels }}
{{- if hasKey (include "commonpool.selector" (list $ "broker") | fromYaml) $key }}
{{- fail (printf "podLabels sets %s, by which the Services find the pods; remove it" $key) }}
{{- end }}
{{- end }}
