# docs/guides/kubernetes.md explains these. Only the image and the catalog need a value.

# What `make image` built, where the cluster can pull it.
image:
  repository: stripestore
  tag: latest
  pullPolicy: IfNotPresent
imagePullSecrets: []

# An empty PostgreSQL database. Give either its URL, or a Secret that holds the URL.
catalog:
  url: ""
  existingSecret: ""  # CloudNativePG's is CLUSTER-app
  existingSecretKey: uri
  # A Secret whose ca.crt has signed the server's certificate. It turns on sslmode=verify-full.
  caSecret: ""

# The layout of new buckets: rs:K+M, lrc:K+L+G, raid0:K, raid1:N, raid5:K or raid6:K.
layout: rs:4+2

# Made if they are missing, and never deleted.
buckets: []

# Any key of docs/reference/configuration.md, such as `gateway.memory: 2G`.
settings: {}

# The first admin key. It is random unless you give both parts, or a Secret with
# AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Only the first install uses it.
rootKey:
  accessKey: ""
  secretKey: ""
  existingSecret: ""

# The master key and the certificate authority. The chart makes them once, unless this names a Secret
# of yours. Tools that only render the chart, as Argo CD does, need that and rootKey.existingSecret.
clusterKeys:
  existingSecret: ""

# A Secret with the files that the settings kms.* name, such as Vault's token and CA. It is mounted
# at /kms in all but the storage pods.
kmsSecret: ""

# The label of a Kubernetes node that names its zone. With "", all is one zone.
topologyKey: topology.kubernetes.io/zone

# The catalog knows the storage pods by names under it, so it cannot change later.
clusterDomain: cluster.local

# Storage pods.
nodes:
  replicas: 3
  # The volumes of each. These cannot change later.
  disks: 2
  size: 100Gi
  storageClass: ""  # the cluster's default. It must bind with WaitForFirstConsumer
  # Off, a host may run several, and its loss may then be more than the layout survives.
  onePerHost: true
  # To lower `replicas`, name here the pods that you have drained and removed.
  removed: []
  # Lets an upgrade restart storage pods although some are not ready.
  upgradeWhileDegraded: false
  # Stops evictions and upgrades while the stored data can lose no pod, although `layout` could.
  waitForRedundancy: true
  # With OnDelete, an upgrade restarts no storage pod. Each changes when you delete it.
  updateStrategy: RollingUpdate
  minReadySeconds: 10
  resources:
    requests: {cpu: 100m, memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

gateway:
  replicas: 3
  # A kubernetes.io/tls Secret, such as cert-manager's. It adds HTTPS.
  tlsSecret: ""
  resources:
    requests: {cpu: 250m, memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

repaird:
  replicas: 2
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

registrar:
  resources:
    requests: {cpu: 50m, memory: 64Mi}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

service:
  type: ClusterIP
  port: 9000
  httpsPort: 9443
  # A port that serves the buckets' websites and nothing else; 0 for none.
  websitePort: 0
  annotations: {}

# Needs the Prometheus operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

# In place of RELEASE-stripestore, at the start of every name. It cannot change later.
fullnameOverride: ""
