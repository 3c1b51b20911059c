# Deployments for a Prefect work pool. See docs/guides/schedule.md.
#   prefect work-pool create conformal-monitor --type process
#   export CONFORMAL_MONITOR_PROJECT=$PWD     # this folder, as workers see it
#   prefect deploy --all
name: conformal-monitor

# Workers that share no disk with you need prefect.deployments.steps.git_clone here instead.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $CONFORMAL_MONITOR_PROJECT }}"

definitions:
  pool: &pool
    name: conformal-monitor

deployments:
  # Every model in monitor.toml, in one run with a process for each.
  - name: all-models
    entrypoint: entrypoints.py:audit_all
    work_pool: *pool
    tags: [conformal-monitor]
    schedules:
      - cron: "0 * * * *"
        timezone: UTC

  # One model in a run of its own. Give it a schedule for each model that needs one:
  #   schedules: [{ cron: "*/15 * * * *", slug: fraud, parameters: { name: fraud } }]
  - name: one-model
    entrypoint: entrypoints.py:audit
    work_pool: *pool
    tags: [conformal-monitor]

  - name: on-request
    entrypoint: entrypoints.py:recalibrate
    work_pool: *pool
    tags: [conformal-monitor]
    triggers:
      - type: event
        name: Recalibrate on request
        expect: [conformal-monitor.recalibration-needed]
        match:
          prefect.resource.id: conformal-monitor.model.*
        # Models that `conformal-monitor serve` audits have triggers of their own.
        match_related:
          prefect.resource.role: work-pool
          prefect.resource.name: conformal-monitor
        for_each: [prefect.resource.id]
        parameters:
          name: "{{ event.payload.model }}"
          config: "{{ event.payload.config }}"
