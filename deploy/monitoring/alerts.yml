# Alert rules for Prometheus. Every gateway reports the whole cluster as it finds it, so the rules
# on zones, nodes and stripes fire only when all agree. To watch several clusters, give each one's
# targets a `cluster` label.
groups:
  - name: stripestore
    rules:
      - alert: StripestoreZoneDown
        expr: max by (cluster, zone) (stripestore_zone_nodes_up) == 0
        labels:
          severity: critical
        annotations:
          summary: "Zone {{ $labels.zone }} is down"
          description: >-
            No gateway reaches any of its nodes. Bring them back; `storectl status` says how much
            more can be lost.

      - alert: StripestoreStripesLost
        expr: min by (cluster) (stripestore_cluster_lost_stripes) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $value }} stripes cannot be read"
          description: >-
            They heal when their disks return. `storectl status --lost` lists the objects.

      - alert: StripestoreNotWritable
        expr: stripestore_cluster_writable == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} takes no writes"
          description: >-
            Too few disks are in its reach, or the catalog is older than the nodes. See `storectl
            status`.

      - alert: StripestoreCatalogDown
        expr: stripestore_catalog_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot read the catalog"
          description: >-
            It serves nothing until it can. Its log has the cause.

      - alert: StripestoreNoGateway
        expr: absent(stripestore_catalog_up)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "No gateway is scraped"
          description: >-
            Nothing is known of the cluster, so most other alerts are silent. Start a gateway.

      - alert: StripestoreRequestsFailing
        expr: >-
          sum without (outcome) (rate(stripestore_s3_requests_total{outcome="failed"}[5m]))
          / sum without (outcome) (rate(stripestore_s3_requests_total[5m])) > 0.01
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} fails {{ $value | humanizePercentage }} of its requests"
          description: >-
            Look for `request failed` in its log.

      - alert: StripestoreMasterKeyMissing
        expr: stripestore_master_key_missing == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} lacks a master key that is in use"
          description: >-
            Copy the newest key file to it. `storectl encryption list` shows the keys.

      - alert: StripestoreKmsFailing
        expr: stripestore_kms_failing == 1 or increase(stripestore_kms_failed_probes_total[2m]) > 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot use the KMS"
          description: >-
            Its log gives the cause. If the KMS wraps the master keys, restart no gateway or
            repaird meanwhile.

      - alert: StripestoreCertificateExpiring
        expr: >-
          min by (cluster) ({__name__=~"stripestore_certificate_urgent_timestamp_seconds|stripestore_cluster_certificate_urgent_timestamp_seconds"})
          < time()
        labels:
          severity: critical
        annotations:
          summary: "A certificate is about to expire, or has expired"
          description: >-
            `storectl status` says which, and how to renew it.

      - alert: StripestoreCertificateDue
        expr: >-
          min by (cluster) ({__name__=~"stripestore_certificate_due_timestamp_seconds|stripestore_cluster_certificate_due_timestamp_seconds"})
          < time() unless
          min by (cluster) ({__name__=~"stripestore_certificate_urgent_timestamp_seconds|stripestore_cluster_certificate_urgent_timestamp_seconds"})
          < time()
        labels:
          severity: warning
        annotations:
          summary: "A certificate should have been renewed by now"
          description: >-
            `storectl status` says which, and how to renew it.

      # One failure is no alert: a second LDAP server, or the keys at hand, may have served.
      - alert: StripestoreIdentityProviderFailing
        expr: >-
          sum by (cluster, protocol) (increase(stripestore_identity_provider_failures_total[15m])) >= 3
        labels:
          severity: warning
        annotations:
          summary: "An identity provider ({{ $labels.protocol }}) is down, slow or not trusted"
          description: >-
            People and jobs may be unable to sign on. The gateways' logs name the provider and the cause.

      # For the problems that have no rule of their own, and any that lasts.
      - alert: StripestoreUnhealthy
        expr: max by (cluster) (stripestore_cluster_healthy) == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "The cluster's health has not been ok for half an hour"
          description: >-
            `storectl status` lists the problems, each with its next step.

      - alert: StripestoreDaemonDown
        expr: up{job="stripestore"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
          description: >-
            Start it, or look at its log.

      - alert: StripestoreNodeDown
        expr: >-
          max by (cluster, zone, node) (stripestore_node_up) == 0
          unless on (cluster, zone) stripestore_zone_nodes_up == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Node {{ $labels.node }} is down"
          description: >-
            Start it. If it is gone for good, run `storectl node remove {{ $labels.node }}`.

      - alert: StripestoreDiskFailed
        expr: >-
          max by (cluster, node, disk) (stripestore_disk_online) == 0
          and on (cluster, node) stripestore_node_up == 1
          unless on (cluster, node, disk) stripestore_disk_hung == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.disk }} of {{ $labels.node }} is offline or suspect"
          description: >-
            Mount it again, or put a blank one in and run `storectl disk replace {{ $labels.disk
            }}`.

      - alert: StripestoreDiskHung
        expr: max by (cluster, node, disk) (stripestore_disk_hung) == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.disk }} of {{ $labels.node }} does not answer"
          description: >-
            Check the drive and the kernel's log, and thaw its file system if that is frozen. Or
            mount a blank disk at PATH and run `storectl disk replace {{ $labels.disk }} PATH`.

      - alert: StripestoreDiskHangsOften
        expr: increase(stripestore_disk_hangs_total[30m]) >= 3
        labels:
          severity: warning
        annotations:
          summary: "A disk of {{ $labels.instance }} keeps hanging and coming back"
          description: >-
            The node's log says which. Check the drive.

      - alert: StripestorePathDown
        expr: stripestore_node_all_paths_up == 0 and stripestore_node_up == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A path from {{ $labels.instance }} to {{ $labels.node }} is down"
          description: >-
            `storectl paths` says which.

      - alert: StripestoreRepairStalled
        expr: >-
          min by (cluster) (stripestore_cluster_damaged_stripes) > 0
          unless max by (cluster) (rate(stripestore_job_written_bytes_total{task="repair"}[15m])) > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} stripes are damaged, and repair writes nothing"
          description: >-
            `storectl status` says what hinders it.

      - alert: StripestoreNoRepaird
        expr: max by (cluster) (stripestore_cluster_repairds) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "No repaird is running"
          description: >-
            Nothing is repaired or reclaimed. Start stripestore-repaird.

      - alert: StripestoreDiskFilling
        expr: >-
          max by (cluster, node, disk) (stripestore_disk_free_bytes / stripestore_disk_capacity_bytes) < 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Disk {{ $labels.disk }} of {{ $labels.node }} has {{ $value | humanizePercentage }} free"
          description: >-
            Add disks with `storectl disk add`, or delete objects and run `storectl compact`.

      - alert: StripestoreClassFilling
        expr: >-
          max by (cluster, class) (stripestore_class_free_bytes / stripestore_class_capacity_bytes
          and stripestore_class_capacity_bytes < ignoring (class) group_left stripestore_cluster_capacity_bytes) < 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The disks of the class {{ $labels.class }} have {{ $value | humanizePercentage }} free"
          description: >-
            Once they are full, writes to it get 507 and transitions to it wait. Add disks with
            `storectl disk add NODE PATH --label LABEL`.

      - alert: StripestoreClassLacksDisks
        expr: max by (cluster, class) (stripestore_class_fits_disks) == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The class {{ $labels.class }} has too few disks for its layout"
          description: >-
            Its stripes are narrower, or lie on other disks. `storectl class list` says why. Label
            more disks, or give the class another layout.

      - alert: StripestoreUserNearQuota
        expr: max by (cluster) (stripestore_users_near_quota) > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "{{ $value }} users have used 90% of their quota or more"
          description: >-
            `storectl user usage` shows who, and `storectl user set-quota` raises a limit.

      - alert: StripestoreJournalBehind
        expr: max by (cluster) (stripestore_journal_lag_seconds) > 60
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "The journal is {{ $value | humanizeDuration }} behind"
          description: >-
            Recovery of a lost catalog would miss those changes. See `storectl status`.

      - alert: StripestoreReplicationBehind
        expr: max by (cluster, bucket, remote) (stripestore_replication_lag_seconds) > 900
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.remote }} is {{ $value | humanizeDuration }} behind {{ $labels.bucket }}"
          description: >-
            Those changes would be lost with this site. `storectl replicate` says why they wait.

      - alert: StripestoreReplicationIncomplete
        expr: max by (cluster, bucket, remote) (stripestore_replication_incomplete) == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.remote }} lacks something of {{ $labels.bucket }}"
          description: >-
            `storectl replicate` names a version that differs or cannot go there.

      - alert: StripestoreTargetBehind
        expr: max by (cluster, target) (stripestore_target_lag_seconds) > 300
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "Events have waited {{ $value | humanizeDuration }} for {{ $labels.target }}"
          description: >-
            `storectl target list` gives the cause. Nothing is lost until the backlog's limit.

      - alert: StripestoreTargetBacklogFilling
        expr: max by (cluster, target) (stripestore_target_backlog_limit_ratio) > 0.25
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The backlog of {{ $labels.target }} is at {{ $value | humanizePercentage }} of its limit"
          description: >-
            Past the limit its oldest events are dropped. Bring it back, or raise feed.backlog_limit.

      - alert: StripestoreEventsDropped
        expr: max by (cluster, target) (increase(stripestore_target_dropped_total[10m])) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.target }} is losing events"
          description: >-
            Its backlog is past feed.backlog_limit. What reads its events must list the buckets afresh.

      - alert: StripestoreSlowSyncs
        expr: histogram_quantile(0.99, rate(stripestore_disk_sync_duration_seconds_bucket[5m])) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Syncs on {{ $labels.instance }} take over a second"
          description: >-
            One of its disks is overloaded or failing.

      - alert: StripestoreAccessLogLosing
        expr: increase(stripestore_access_log_lost_bytes_total[10m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} loses lines of its access log"
          description: >-
            The file's disk is full or too slow.

      - alert: StripestoreVolumeStalled
        expr: stripestore_volume_full == 1 or stripestore_volume_stalled == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The volume {{ $labels.volume }} cannot store its writes"
          description: >-
            Its bucket is full, or the cluster refuses it. The server's log gives the cause.

      - alert: StripestoreVolumeDamaged
        expr: increase(stripestore_volume_damaged_reads_total[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "The volume on {{ $labels.instance }} has a missing or damaged object"
          description: >-
            The server's log names the object.

      - alert: StripestoreVolumeFenced
        expr: stripestore_volume_fenced == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.volume }} was taken away from {{ $labels.instance }}"
          description: >-
            That server refuses every request. Stop it, and its guest.

      - alert: StripestoreVolumeBucketUnfit
        expr: stripestore_volume_bucket_unfit == 1
        labels:
          severity: warning
        annotations:
          summary: "The bucket of {{ $labels.volume }} keeps versions, or would expire its data"
          description: >-
            `storectl volume info` says which.
