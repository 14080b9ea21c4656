# promtool test rules deploy/prometheus/rules.test.yml
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: a process that stops answering
    interval: 1m
    input_series:
      - series: up{job="streamrm",instance="a"}
        values: 1x2 0x10
      - series: up{job="streamrm",instance="b"}
        values: 1 0 1x10
    alert_rule_test:
      - { alertname: StreamrmDown, eval_time: 4m, exp_alerts: [] }
      - alertname: StreamrmDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: streamrm, instance: a, severity: critical }
            exp_annotations: { summary: streamrm cannot be scraped at a }

  - name: no process at all
    interval: 1m
    input_series:
      - series: up{job="other"}
        values: 1x10
    alert_rule_test:
      - alertname: StreamrmDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { job: streamrm, severity: critical }
            exp_annotations: { summary: streamrm cannot be scraped }

  - name: a server that one process cannot reach
    interval: 1m
    input_series:
      - series: streamrm_connected{server="redis",instance="a"}
        values: 1 1 0x5
      - series: streamrm_connected{server="redis",instance="b"}
        values: 1x7
    alert_rule_test:
      - { alertname: StreamrmServerUnreachable, eval_time: 2m, exp_alerts: [] }
      - alertname: StreamrmServerUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: { server: redis, severity: critical }
            exp_annotations: { summary: streamrm cannot reach redis }

  - name: a blind feed, a loss and a bad table, in a process that is not ready
    interval: 1m
    input_series:
      - series: streamrm_ready{instance="a"}
        values: 1 0x10
      - series: streamrm_ready{instance="starting"}
        values: 0x2 1x8
      - series: streamrm_feed_blind{feed="ku",cause="elements"}
        values: 0 1x10
      - series: streamrm_feed_blind{feed="ku",cause="stations"}
        values: 0x5 1 0x4
      - series: streamrm_losses_total{feed="ku",kind="emptied"}
        values: 0 0 1x8
      - series: streamrm_tables_failing{instance="a"}
        values: 0 1x10
    alert_rule_test:
      - alertname: StreamrmNotReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations: { summary: 'A report would not become an update at a, whose /readyz says why' }
      - alertname: StreamrmFeedBlind
        eval_time: 6m
        exp_alerts:
          - exp_labels: { feed: ku, cause: elements, severity: critical }
            exp_annotations: { summary: Feed ku is blind for want of its elements }
      - alertname: StreamrmDataLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: { feed: ku, kind: emptied, severity: warning }
            exp_annotations: { summary: Feed ku has lost data (emptied) }
      - alertname: StreamrmTableUnusable
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: a cannot use a changed station or watch table }

  - name: two replicas die, and a standby takes one's feed
    interval: 1m
    input_series:
      - series: streamrm_feed_owned{feed="ku",instance="a"}
        values: 1 1 stale
      - series: streamrm_feed_owned{feed="ka",instance="b"}
        values: 1 1 stale
      - series: streamrm_feed_owned{feed="ka",instance="standby"}
        values: 0 0 1x10
    alert_rule_test:
      - { alertname: StreamrmFeedUnowned, eval_time: 3m, exp_alerts: [] }
      - alertname: StreamrmFeedUnowned
        eval_time: 5m
        exp_alerts:
          - exp_labels: { feed: ku, severity: critical }
            exp_annotations: { summary: No process estimates feed ku }

  - name: one feed falls silent
    interval: 1m
    input_series:
      - series: streamrm_last_update_timestamp_seconds{feed="ku"}
        values: 0+60x3 180x10
      - series: streamrm_last_update_timestamp_seconds{feed="ka"}
        values: 0+60x14
    alert_rule_test:
      - { alertname: StreamrmFeedStale, eval_time: 5m, exp_alerts: [] }
      - alertname: StreamrmFeedStale
        eval_time: 7m
        exp_alerts:
          - exp_labels: { feed: ku, severity: critical }
            exp_annotations: { summary: Feed ku has had no update for over two minutes }

  - name: lag that lasts, beside a backlog that is worked off
    interval: 1m
    input_series:
      - series: streamrm_lag_seconds{feed="ku"}
        values: 90x10
      - series: streamrm_lag_seconds{feed="ka"}
        values: 300 200 100 0x7
    alert_rule_test:
      - { alertname: StreamrmLagging, eval_time: 4m, exp_alerts: [] }
      - alertname: StreamrmLagging
        eval_time: 6m
        exp_alerts:
          - exp_labels: { feed: ku, severity: warning }
            exp_annotations: { summary: Feed ku is 1m 30s behind its reports }

  - name: failed windows count, and an empty sky does not
    interval: 1m
    input_series:
      - series: streamrm_updates_total{feed="ku",status="ok"}
        values: 0+30x15
      - series: streamrm_updates_total{feed="ku",status="failed"}
        values: 0+30x15
      - series: streamrm_updates_total{feed="ka",status="no_satellites"}
        values: 0+60x15
    alert_rule_test:
      - { alertname: StreamrmNoEstimate, eval_time: 4m, exp_alerts: [] }
      - alertname: StreamrmNoEstimate
        eval_time: 10m
        exp_alerts:
          - exp_labels: { feed: ku, severity: warning }
            exp_annotations: { summary: 50% of the windows of feed ku have no map }

  - name: many late reports count, and duplicates or a few malformed do not
    interval: 1m
    input_series:
      - series: streamrm_reports_total{feed="ku",outcome="accepted"}
        values: 0+590x20
      - series: streamrm_reports_total{feed="ku",outcome="duplicate"}
        values: 0+300x20
      - series: streamrm_reports_total{feed="ku",outcome="late"}
        values: 0+100x20
      - series: streamrm_reports_total{feed="ku",outcome="malformed"}
        values: 0+10x20
    alert_rule_test:
      - { alertname: StreamrmReportsRejected, eval_time: 9m, exp_alerts: [] }
      - alertname: StreamrmReportsRejected
        eval_time: 15m
        exp_alerts:
          - exp_labels: { feed: ku, outcome: late, severity: warning }
            exp_annotations: { summary: 10% of reports of feed ku are rejected as late }

  - name: lost reports
    interval: 1m
    input_series:
      - series: streamrm_reports_total{feed="ku",outcome="lost"}
        values: 0x3 40x80
    alert_rule_test:
      - { alertname: StreamrmReportsLost, eval_time: 3m, exp_alerts: [] }
      - alertname: StreamrmReportsLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: { feed: ku, severity: warning }
            exp_annotations: { summary: Reports of feed ku left the journal unprocessed }
      - { alertname: StreamrmReportsLost, eval_time: 70m, exp_alerts: [] }

  - name: old elements
    interval: 1m
    input_series:
      - series: streamrm_element_age_seconds{feed="ku"}
        values: 345600x20
      - series: streamrm_element_age_seconds{feed="ka"}
        values: 86400x20
    alert_rule_test:
      - { alertname: StreamrmElementsOld, eval_time: 10m, exp_alerts: [] }
      - alertname: StreamrmElementsOld
        eval_time: 16m
        exp_alerts:
          - exp_labels: { feed: ku, severity: warning }
            exp_annotations: { summary: Feed ku names satellites from elements 4d 0h 0m 0s old }

  - name: an orbit source that fails twice
    interval: 1m
    input_series:
      - series: streamrm_orbit_sources_failing{instance="a"}
        values: 1x200
      - series: streamrm_orbit_sources_failing{instance="b"}
        values: 1x120 0x80
    alert_rule_test:
      - { alertname: StreamrmOrbitSourceFailing, eval_time: 2h, exp_alerts: [] }
      - alertname: StreamrmOrbitSourceFailing
        eval_time: 190m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: An orbit source of a cannot be read or downloaded }

  - name: a hook that stays down, beside one that recovers
    interval: 1m
    input_series:
      - series: streamrm_hook_failing{hook="webhook"}
        values: 1x10
      - series: streamrm_hook_failing{hook="mqtt"}
        values: 1x3 0x7
    alert_rule_test:
      - { alertname: StreamrmHookFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: StreamrmHookFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { hook: webhook, severity: warning }
            exp_annotations: { summary: Hook webhook cannot deliver }

  - name: a dead letter
    interval: 1m
    input_series:
      - series: streamrm_hook_events_total{hook="webhook",outcome="delivered"}
        values: 0+5x10
      - series: streamrm_hook_events_total{hook="webhook",outcome="dead"}
        values: 0x3 1x7
    alert_rule_test:
      - { alertname: StreamrmHookGaveUp, eval_time: 3m, exp_alerts: [] }
      - alertname: StreamrmHookGaveUp
        eval_time: 5m
        exp_alerts:
          - exp_labels: { hook: webhook, outcome: dead, severity: warning }
            exp_annotations: { summary: Hook webhook has dead events }

  - name: an archive that is away until its backlog overflows
    interval: 1m
    input_series:
      - series: streamrm_archive_failing{instance="a"}
        values: 0 1x8 0x5
      - series: streamrm_archive_lost_total{feed="ku",kind="updates"}
        values: 0x9 40x5
    alert_rule_test:
      - { alertname: StreamrmArchiveFailing, eval_time: 5m, exp_alerts: [] }
      - alertname: StreamrmArchiveFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations: { summary: a cannot keep its archive up to date }
      - { alertname: StreamrmArchiveGap, eval_time: 8m, exp_alerts: [] }
      - alertname: StreamrmArchiveGap
        eval_time: 12m
        exp_alerts:
          - exp_labels: { feed: ku, kind: updates, severity: warning }
            exp_annotations: { summary: The archive of feed ku has missed some updates }
