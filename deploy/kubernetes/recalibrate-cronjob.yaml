# Deepens the calibration table every Sunday at 03:00. The table lives on the volume below.
# Push the image of deploy/Containerfile where your cluster can pull it, and name it below.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dasksph-calibration
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 20Gi
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dasksph-recalibrate
spec:
  schedule: "0 3 * * 0"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A run that is tried again keeps the finished work of the one before.
      backoffLimit: 4
      activeDeadlineSeconds: 43200
      template:
        spec:
          restartPolicy: OnFailure
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
          containers:
            - name: recalibrate
              image: dasksph:latest
              args: [dasksph, run, /opt/dasksph/jobs/recalibrate.toml]
              workingDir: /data
              # dasksph uses as many cores as this limit allows.
              resources:
                limits: {cpu: "4", memory: 4Gi}
              volumeMounts:
                - {name: calibration, mountPath: /data}
          volumes:
            - name: calibration
              persistentVolumeClaim:
                claimName: dasksph-calibration
