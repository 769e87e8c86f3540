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

      # A hold that ends before the renewal is due delays nothing.
      - alert: CertkeepOrdersHeld
        expr: certkeep_cert_hold_timestamp_seconds > certkeep_cert_renewal_timestamp_seconds
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: 'A CA holds orders for {{ $labels.name }} until after its renewal is due'

      - alert: CertkeepHoldOutlastsCertificate
        expr: certkeep_cert_hold_timestamp_seconds > certkeep_cert_expiry_timestamp_seconds
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: 'A CA holds orders for {{ $labels.name }} until after it expires'

      - alert: CertkeepOnFallback
        expr: certkeep_cert_fallback == 1
        labels: { severity: info }
        annotations:
          summary: '{{ $labels.name }} comes from a fallback CA'

      - alert: CertkeepNamesMissing
        expr: certkeep_cert_missing_names > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.name }} lacks {{ $value }} of its names'

      - alert: CertkeepRevocationPending
        expr: certkeep_cert_pending_revocations > 0
        for: 30m
        labels: { severity: critical }
        annotations:
          summary: 'A compromised certificate for {{ $labels.name }} is not yet revoked'

      - alert: CertkeepCertificateWarning
        expr: certkeep_cert_warnings > 0
        for: 1h
        labels: { severity: info }
        annotations:
          summary: '`certkeep show {{ $labels.name }}` has a warning'

      # Without `ip`, or a name whose addresses keep changing would start the wait afresh each time.
      - alert: CertkeepAddressStale
        expr: count without (ip, state) (certkeep_cert_address_state{state="stale"})
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.address }} serves another certificate in place of {{ $labels.name }}'

      - alert: CertkeepAddressDown
        expr: count without (ip, state) (certkeep_cert_address_state{state="down"})
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.address }} should serve {{ $labels.name }}, and does not answer'

      - alert: CertkeepChainIncomplete
        expr: count without (ip, state) (certkeep_cert_address_state{state="incomplete"})
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.address }} serves {{ $labels.name }} without its intermediate'

      - alert: CertkeepRenewalAtRisk
        expr: certkeep_cert_at_risk == 1
        labels: { severity: warning }
        annotations:
          summary: 'Rehearsals of the next renewal of {{ $labels.name }} keep failing'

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
