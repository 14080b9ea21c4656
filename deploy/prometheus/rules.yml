# The health of the service. Hotspots and watch points reach Alertmanager through a hook instead.
groups:
  - name: streamrm
    rules:
      - alert: StreamrmDown
        expr: up{job="streamrm"} == 0 or absent(up{job="streamrm"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: 'streamrm cannot be scraped{{ with $labels.instance }} at {{ . }}{{ end }}'

      - alert: StreamrmServerUnreachable
        expr: min by (server) (streamrm_connected) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: streamrm cannot reach {{ $labels.server }}

      # Longer than a first start takes to compile.
      - alert: StreamrmNotReady
        expr: streamrm_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A report would not become an update at {{ $labels.instance }}, whose /readyz says why

      - alert: StreamrmFeedBlind
        expr: max by (feed, cause) (streamrm_feed_blind) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Feed {{ $labels.feed }} is blind for want of its {{ $labels.cause }}

      - alert: StreamrmDataLost
        expr: sum by (feed, kind) (increase(streamrm_losses_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: Feed {{ $labels.feed }} has lost data ({{ $labels.kind }})

      - alert: StreamrmTableUnusable
        expr: streamrm_tables_failing > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} cannot use a changed station or watch table'

      - alert: StreamrmFeedUnowned
        expr: max by (feed) (max_over_time(streamrm_feed_owned[1d])) unless on (feed) streamrm_feed_owned == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No process estimates feed {{ $labels.feed }}

      # Raise the 120 s for a feed whose windows are longer than a minute.
      - alert: StreamrmFeedStale
        expr: time() - max by (feed) (streamrm_last_update_timestamp_seconds) > 120
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Feed {{ $labels.feed }} has had no update for over two minutes

      - alert: StreamrmLagging
        expr: max by (feed) (streamrm_lag_seconds) > 30
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Feed {{ $labels.feed }} is {{ $value | humanizeDuration }} behind its reports

      - alert: StreamrmNoEstimate
        expr: |
          sum by (feed) (rate(streamrm_updates_total{status=~"failed|too_few_stations"}[5m]))
            / sum by (feed) (rate(streamrm_updates_total[5m])) > 0.2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $value | humanizePercentage }} of the windows of feed {{ $labels.feed }} have no map'

      # Duplicates are how at-least-once delivery works, and ignored messages were never reports.
      - alert: StreamrmReportsRejected
        expr: |
          sum by (feed, outcome) (rate(streamrm_reports_total{outcome!~"accepted|duplicate|ignored"}[5m]))
            / on (feed) group_left sum by (feed) (rate(streamrm_reports_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of reports{{ with $labels.feed }} of feed {{ . }}{{ end }}
            are rejected as {{ $labels.outcome }}

      - alert: StreamrmReportsLost
        expr: sum by (feed) (increase(streamrm_reports_total{outcome="lost"}[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: Reports of feed {{ $labels.feed }} left the journal unprocessed

      - alert: StreamrmElementsOld
        expr: max by (feed) (streamrm_element_age_seconds) > 3 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Feed {{ $labels.feed }} names satellites from elements {{ $value | humanizeDuration }} old

      # A source is asked every two hours at most, so this is two failures in a row.
      - alert: StreamrmOrbitSourceFailing
        expr: streamrm_orbit_sources_failing > 0
        for: 3h
        labels: { severity: warning }
        annotations:
          summary: An orbit source of {{ $labels.instance }} cannot be read or downloaded

      - alert: StreamrmArchiveFailing
        expr: streamrm_archive_failing == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} cannot keep its archive up to date'

      - alert: StreamrmArchiveGap
        expr: sum by (feed, kind) (increase(streamrm_archive_lost_total[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: The archive of feed {{ $labels.feed }} has missed some {{ $labels.kind }}

      - alert: StreamrmHookFailing
        expr: max by (hook) (streamrm_hook_failing) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Hook {{ $labels.hook }} cannot deliver

      - alert: StreamrmHookGaveUp
        expr: sum by (hook, outcome) (increase(streamrm_hook_events_total{outcome=~"dead|lost"}[1h])) > 0
        labels: { severity: warning }
        annotations:
          summary: Hook {{ $labels.hook }} has {{ $labels.outcome }} events
