# Prometheus rules. They expect the local listener's /metrics under job="mir-keyd".
groups:
  - name: mir-keyd
    rules:
      - alert: MirDown
        expr: up{job="mir-keyd"} == 0 or mir_database_up == 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "The daemon or its database is down, or the disk is full."}

      - alert: MirCannotSign
        expr: mir_can_sign == 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.domain }} has no active key. Run mir-keyd status."}

      - alert: MirUnknownKey
        expr: mir_unknown_keys > 0
        labels: {severity: page}
        annotations: {summary: "A key that is not ours can sign as {{ $labels.domain }}. Run mir-keyd doctor."}

      - alert: MirChannelDrift
        expr: mir_channel_drift > 0 or mir_publication_problems > 0
        for: 1h
        labels: {severity: page}
        annotations: {summary: "What {{ $labels.domain }} publishes differs from its keystore. Run mir-keyd status."}

      - alert: MirRotationOverdue
        expr: mir_rotation_overdue_seconds > 86400
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.domain }} should have rotated over a day ago. Run mir-keyd status."}

      - alert: MirKeyOld
        expr: mir_key_age_seconds > 366 * 86400
        labels: {severity: ticket}
        annotations: {summary: "One key of {{ $labels.domain }} has signed for over a year. Check key_lifetime."}

      # Renewal is due with a third of the lifetime left, so this waits for a sixth, and a week at most.
      # Where a daemon does not report the lifetime, it waits for the last day.
      - alert: MirCertificateExpiring
        expr: |
          mir_certificate_expiry_timestamp_seconds - time() < clamp_max(mir_certificate_lifetime_seconds / 6, 7 * 86400)
          or (mir_certificate_expiry_timestamp_seconds - time() < 86400 unless mir_certificate_lifetime_seconds)
        for: 1h
        labels: {severity: page}
        annotations: {summary: "The certificate of {{ $labels.name }} is missing or overdue for renewal. See the log."}

      - alert: MirChannelNearlyFull
        expr: mir_channel_nearly_full > 0
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.domain }} is running out of room for keys. Run mir-keyd status."}

      - alert: MirDiskLow
        expr: mir_disk_low > 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "The data disk is nearly full, full or read-only. Run mir-keyd status."}

      - alert: MirForwardingLags
        expr: mir_forward_lag_seconds > 3600
        labels: {severity: page}
        annotations: {summary: "Claims have waited over an hour for {{ $labels.registry }}. Run mir-keyd status."}

      - alert: MirClaimsRefused
        expr: mir_forward_refused_claims > 0
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.registry }} refused claims for good. Run mir-keyd forward list."}

      - alert: MirMirrorFailing
        expr: mir_mirror_failing > 0
        for: 1h
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.domain }} cannot be mirrored from {{ $labels.registry }}. Run mir-keyd status."}

      - alert: MirReplicaFailing
        expr: mir_replica_failing > 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "The replica {{ $labels.replica }} needs attention. Run mir-keyd status."}

      - alert: MirReplicaBehind
        expr: mir_replica_lag_seconds > 60
        for: 2m
        labels: {severity: page}
        annotations: {summary: "The replica {{ $labels.replica }} is {{ $value | humanizeDuration }} behind."}

      - alert: MirSigningSlow
        expr: |
          histogram_quantile(0.99, sum by (instance, le)
            (rate(mir_http_request_duration_seconds_bucket{route="POST /v1/sign"}[5m]))) > 0.25
        for: 10m
        labels: {severity: page}
        annotations: {summary: "One signing request in a hundred takes over 250 ms. Check the disk."}

      # A former core type and a resend under a new key do no harm, and are left to the log.
      - alert: MirDoubtfulEvents
        expr: increase(mir_sign_warnings_total{code!~"FORMER_CORE_TYPE|SAME_CLAIM"}[1h]) > 0
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.domain }} signs doubtful events ({{ $labels.code }}). See the log."}

      - alert: MirSigningFails
        expr: sum by (instance) (rate(mir_http_request_duration_seconds_count{route=~"POST /v1/sign.*", code="503"}[5m])) > 0
        for: 10m
        labels: {severity: page}
        annotations: {summary: "Signing requests are answered with 503."}
