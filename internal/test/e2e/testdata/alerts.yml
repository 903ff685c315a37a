# For promtool. Its clock starts at 0, so an expiry is also the time that is left.
rule_files: [../../../../deploy/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'mir_certificate_expiry_timestamp_seconds{name="six days, two left"}', values: 172800+0x70}
      - {series: 'mir_certificate_lifetime_seconds{name="six days, two left"}', values: 518400+0x70}
      - {series: 'mir_certificate_expiry_timestamp_seconds{name="six days, hours left"}', values: 43200+0x70}
      - {series: 'mir_certificate_lifetime_seconds{name="six days, hours left"}', values: 518400+0x70}
      - {series: 'mir_certificate_expiry_timestamp_seconds{name="90 days, ten left"}', values: 864000+0x70}
      - {series: 'mir_certificate_lifetime_seconds{name="90 days, ten left"}', values: 7776000+0x70}
      - {series: 'mir_certificate_expiry_timestamp_seconds{name="90 days, six left"}', values: 518400+0x70}
      - {series: 'mir_certificate_lifetime_seconds{name="90 days, six left"}', values: 7776000+0x70}
      - {series: 'mir_certificate_expiry_timestamp_seconds{name="missing"}', values: 0+0x70}
      - {series: 'mir_certificate_lifetime_seconds{name="missing"}', values: 0+0x70}
      - {series: 'mir_certificate_expiry_timestamp_seconds{name="unknown, two left"}', values: 172800+0x70}
      - {series: 'mir_certificate_expiry_timestamp_seconds{name="unknown, hours left"}', values: 43200+0x70}
      - {series: 'mir_disk_low{name="low"}', values: 1+0x70}
      - {series: 'mir_disk_low{name="roomy"}', values: 0+0x70}
      - {series: 'mir_channel_nearly_full{name="crowded"}', values: 1+0x70}
      - {series: 'mir_channel_nearly_full{name="roomy"}', values: 0+0x70}
      - {series: 'mir_replica_failing{name="down"}', values: 1+0x70}
      - {series: 'mir_replica_failing{name="well"}', values: 0+0x70}
      - {series: 'mir_replica_lag_seconds{name="down"}', values: 0+60x70}
      - {series: 'mir_replica_lag_seconds{name="well"}', values: 1+0x70}
    promql_expr_test:
      - expr: count by (alertname, name) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="MirCertificateExpiring", name="six days, hours left"}', value: 1}
          - {labels: '{alertname="MirCertificateExpiring", name="90 days, six left"}', value: 1}
          - {labels: '{alertname="MirCertificateExpiring", name="missing"}', value: 1}
          - {labels: '{alertname="MirCertificateExpiring", name="unknown, hours left"}', value: 1}
          - {labels: '{alertname="MirReplicaFailing", name="down"}', value: 1}
          - {labels: '{alertname="MirReplicaBehind", name="down"}', value: 1}
          - {labels: '{alertname="MirDiskLow", name="low"}', value: 1}
          - {labels: '{alertname="MirChannelNearlyFull", name="crowded"}', value: 1}
