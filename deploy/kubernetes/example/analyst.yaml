apiVersion: batch/v1
kind: Job
metadata:
  name: analyst
spec:
  # A new pod picks up where the last one stopped.
  backoffLimit: 3
  template:
    metadata:
      labels: {app: fedab, role: analyst}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: analyst
          image: fedab:local
          command: [sh, -ec]
          args:
            - |
              fedab experiment create /etc/fedab/experiment/spec.toml
              fedab experiment collect checkout --min-devices=1000 --wait
              fedab experiment result checkout
          env:
            - {name: FEDAB_SERVER, value: "aggregator:7070"}
            - {name: FEDAB_CA, value: /etc/fedab/analyst/ca.pem}
            - {name: FEDAB_ANALYST_TOKEN, value: "@/etc/fedab/analyst/analyst.token"}
            - {name: FEDAB_PATIENCE, value: "600"}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: credentials, mountPath: /etc/fedab/analyst, readOnly: true}
            - {name: experiment, mountPath: /etc/fedab/experiment, readOnly: true}
      volumes:
        - name: credentials
          secret: {secretName: fedab-analyst, defaultMode: 288}  # 0440
        - name: experiment
          configMap: {name: fedab-experiment}
