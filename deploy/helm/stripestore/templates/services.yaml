apiVersion: v1
kind: Service
metadata:
  name: {{ include "stripestore.name" . | quote }}
  namespace: {{ quote .Release.Namespace }}
  labels:
    {{- include "stripestore.labels" (list . "s3") | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "stripestore.selector" (list . "gateway") | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
    {{- if .Values.gateway.tlsSecret }}
    - {name: https, port: {{ .Values.service.httpsPort }}, targetPort: https}
    {{- end }}
    {{- with .Values.service.websitePort }}
    - {name: website, port: {{ . }}, targetPort: website}
    {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "stripestore.metadata" (list . "registrar") | nindent 2 }}
spec:
  selector:
    {{- include "stripestore.selector" (list . "registrar") | nindent 4 }}
  ports:
    - {name: registrar, port: 7001, targetPort: registrar}
{{- /* These name each pod, ready or not: no node or gateway gets ready before it has been reached. */}}
{{- range $component, $ports := dict "node" (dict "node" 7000) "gateway" (dict "http" 9000) "repaird" dict }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "stripestore.metadata" (list $ $component) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "stripestore.selector" (list $ $component) | nindent 4 }}
  ports:
    - {name: metrics, port: 9100}
    {{- range $name, $port := $ports }}
    - {name: {{ $name }}, port: {{ $port }}}
    {{- end }}
{{- end }}
