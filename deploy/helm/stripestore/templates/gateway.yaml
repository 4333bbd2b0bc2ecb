{{- $own := .Values.gateway -}}
{{- $settings := dict "gateway.drain" "5s" "gateway.stop_grace" "60s" "metrics.public" "off" -}}
{{- if $own.tlsSecret -}}
{{- $_ := merge $settings (dict "gateway.listen_https" "0.0.0.0:9443" "gateway.certificate" "/https/tls.crt" "gateway.key" "/https/tls.key") -}}
{{- end -}}
{{- if .Values.service.websitePort -}}
{{- $_ := set $settings "gateway.website_listen" "0.0.0.0:9080" -}}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "stripestore.metadata" (list . "gateway") | nindent 2 }}
spec:
  replicas: {{ $own.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "stripestore.selector" (list . "gateway") | nindent 6 }}
  template:
    {{- include "stripestore.pod" (list . "gateway" $own) | nindent 4 }}
      terminationGracePeriodSeconds: 120
      initContainers:
        - name: set-up
          {{- include "stripestore.container" (list . $own) | nindent 10 }}
          command: [storectl, pod, gateway, /data, "--listen=0.0.0.0:9000"]
          env:
            {{- include "stripestore.catalogUrl" . | nindent 12 }}
            {{- include "stripestore.settings" (list . "gateway" $settings) | trim | nindent 12 }}
            {{- include "stripestore.catalogEnv" (list . $own) | indent 12 }}
          volumeMounts:
            {{- include "stripestore.trustedMounts" . | nindent 12 }}
            - {name: authority, mountPath: /data/ca, readOnly: true}
      containers:
        - name: gateway
          {{- include "stripestore.container" (list . $own) | nindent 10 }}
          command: [storectl, pod, run, /data]
          {{- with include "stripestore.catalogEnv" (list . $own) }}
          env: {{- indent 12 . }}
          {{- end }}
          ports:
            - {name: http, containerPort: 9000}
            - {name: metrics, containerPort: 9100}
            {{- if $own.tlsSecret }}
            - {name: https, containerPort: 9443}
            {{- end }}
            {{- if .Values.service.websitePort }}
            - {name: website, containerPort: 9080}
            {{- end }}
          {{- include "stripestore.liveness" "tcpSocket: {port: http}" | nindent 10 }}
          readinessProbe:
            httpGet: {path: /_health, port: http}
            periodSeconds: 3
            timeoutSeconds: 5
          volumeMounts:
            {{- include "stripestore.trustedMounts" . | nindent 12 }}
            {{- if $own.tlsSecret }}
            - {name: https, mountPath: /https, readOnly: true}
            {{- end }}
      volumes:
        {{- include "stripestore.trustedVolumes" . | nindent 8 }}
        {{- with $own.tlsSecret }}
        - name: https
          secret: {secretName: {{ quote . }}, defaultMode: 0440}
        {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "stripestore.metadata" (list . "gateway") | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "stripestore.selector" (list . "gateway") | nindent 6 }}
