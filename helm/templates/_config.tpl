{{/* A size as Kubernetes or shardns writes it, in bytes. */}}
{{- define "shardns.bytes" -}}
{{- if kindIs "string" . -}}
{{- $text := lower . | nospace | trimSuffix "b" -}}
{{- $number := regexFind "^[0-9.]+(e[0-9]+)?" $text -}}
{{- $units := dict "" 1 "k" 1e3 "m" 1e6 "g" 1e9 "t" 1e12 "ki" 1024 "mi" 1048576 "gi" 1073741824 "ti" 1099511627776 -}}
{{- $unit := get $units (trimPrefix $number $text) -}}
{{- if not (and $number $unit) }}{{ fail (printf "%q is not a size; write it like 512Mi" .) }}{{ end -}}
{{- mulf $number $unit | int64 -}}
{{- else -}}
{{- int64 . -}}
{{- end -}}
{{- end -}}

{{/*
The MiB that a role's memory limit leaves for its cache. Beyond its cache a process needs about 32 MiB, and
limits.batch_memory at worst. A fifth of the rest is left for the allocator's slack and the kernel's socket buffers.
Takes (list $ ROLE).
*/}}
{{- define "shardns.cacheMebibytes" -}}
{{- $values := (first .).Values -}}
{{- $limit := include "shardns.bytes" (get $values (last .)).resources.limits.memory | int64 -}}
{{- $batches := include "shardns.bytes" (default "64Mi" ($values.config.limits).batch_memory) | int64 -}}
{{- div (mul (sub (div (sub $limit $batches) 1048576) 32) 8) 10 -}}
{{- end -}}

{{/* cache.max_memory for a node's memory limit. */}}
{{- define "shardns.cacheMemory" -}}
{{- $mebibytes := include "shardns.cacheMebibytes" (list . "node") | int64 -}}
{{- if lt $mebibytes 8 -}}
{{- fail "node.resources.limits.memory leaves no room for a cache; raise it, or lower config.limits.batch_memory" -}}
{{- end -}}
{{- $mebibytes }}MiB
{{- end -}}

{{/* hot_answers.max_memory for a router's memory limit. A router works with a tiny cache, so no limit is refused. */}}
{{- define "shardns.hotAnswerMemory" -}}
{{- include "shardns.cacheMebibytes" (list . "router") | int64 | max 2 }}MiB
{{- end -}}

{{/* A digest of the keys that a running process does not take up, so that only their change replaces the pods. */}}
{{- define "shardns.restartDigest" -}}
{{- $fixed := omit .Values.config "allow" "upstreams" "resolv_conf" "upstream_ca" "forward" "views" "local" "filter" "cache" -}}
{{- $sizing := pick (default dict .Values.config.cache) "max_memory" "max_entries" "policy" "snapshot_interval" "hot_names" -}}
{{- list $fixed $sizing | toJson | sha256sum -}}
{{- end -}}

{{/* The keys that the chart sets, as variables, which override the file. Takes (list $ ROLE). */}}
{{- define "shardns.env" -}}
{{- $root := first . -}}
{{- $config := $root.Values.config -}}
{{- $role := get $root.Values (last .) -}}
- name: SHARDNS_CONFIG
  value: /etc/shardns/config/shardns.yaml
- name: SHARDNS_NAME
  valueFrom:
    fieldRef: {fieldPath: metadata.name}
- name: SHARDNS_JOIN
  value: {{ include "shardns.serviceHost" (list $root "node") }}:1055
{{- if not $config.bind }}
- name: SHARDNS_BIND
  value: "::"
{{- end }}
{{- if not ($config.cluster).name }}
{{- /* Pods of two releases inherit each other's addresses, and must not merge. */}}
- name: SHARDNS_CLUSTER_NAME
  value: {{ include "shardns.fullname" $root }}.{{ $root.Release.Namespace }}
{{- end }}
{{- if and (not $config.threads) (($role.resources).limits).cpu }}
- name: SHARDNS_THREADS
  valueFrom:
    resourceFieldRef: {resource: limits.cpu, divisor: "1"}
{{- end }}
{{- if eq $root.Values.tls.mode "insecure" }}
- name: SHARDNS_CLUSTER_INSECURE
  value: "true"
{{- else }}
- name: SHARDNS_TLS_CA
  value: /etc/shardns/tls/ca.crt
- name: SHARDNS_TLS_CERT
  value: /etc/shardns/tls/tls.crt
- name: SHARDNS_TLS_KEY
  value: /etc/shardns/tls/tls.key
{{- end }}
{{- if eq (last .) "router" }}
- name: SHARDNS_SHUTDOWN_DELAY
  value: {{ int $role.shutdownDelaySeconds }}s
{{- if and (not ($config.hot_answers).max_memory) (($role.resources).limits).memory }}
- name: SHARDNS_HOT_ANSWERS_MAX_MEMORY
  value: {{ include "shardns.hotAnswerMemory" $root }}
{{- end }}
{{- else }}
- name: SHARDNS_ADVERTISE
  valueFrom:
    fieldRef: {fieldPath: status.podIP}
- name: SHARDNS_STATE_DIR
  value: /var/lib/shardns
- name: SHARDNS_CLUSTER_DRAIN_GRACE
  value: {{ int $role.drainSeconds }}s
{{- if and (not ($config.cache).max_memory) (($role.resources).limits).memory }}
- name: SHARDNS_CACHE_MAX_MEMORY
  value: {{ include "shardns.cacheMemory" $root }}
{{- end }}
{{- end }}
{{- with $role.extraEnv }}
{{ toYaml . }}
{{- end }}
{{- end -}}
