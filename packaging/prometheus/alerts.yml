groups:
  - name: certkeep
    rules:
      - alert: CertkeepDown
        expr: up{job="certkeep"} == 0 or absent(up{job="certkeep"})
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: certkeep does not answer, so nothing may be renewed

      # Renewal is due with a third of the lifetime left, so this suits six days as well as ninety.
      - alert: CertkeepCertificateExpiring
        expr: >
          certkeep_cert_expiry_timestamp_seconds - time()
          < (certkeep_cert_expiry_timestamp_seconds - certkeep_cert_not_before_timestamp_seconds) / 6
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.name }} has less than a sixth of its lifetime left'

      - alert: CertkeepCertificateUnusable
        expr: certkeep_cert_state{state=~"missing|placeholder|expired|revoked"} == 1
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: 'Clients refuse {{ $labels.name }}: its state is {{ $labels.state }}'

      - alert: CertkeepOrdersFailing
        expr: certkeep_cert_failures >= 3
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} orders in a row have failed for {{ $labels.name }}'

      - alert: CertkeepHooksPending
        expr: certkeep_cert_hooks_pending == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: 'The services of {{ $labels.name }} may still use the old certificate'

      - alert: CertkeepConfigRefused
        expr: certkeep_config_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: certkeep refused its new config, and would not start again with it

      - alert: CertkeepStoreDown
        expr: certkeep_store_up == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: certkeep cannot use its shared store

      - alert: CertkeepNotificationsStuck
        expr: certkeep_notifications_unsent > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: certkeep cannot send its notifications
