apiVersion: batch/v1
kind: Job
metadata:
  name: fleet
spec:
  completionMode: Indexed
  # Every shard must run at once: a step closes only when all devices have answered it.
  completions: 4
  parallelism: 4
  # Simulated devices live in memory. A lost shard's are dropouts, and a new pod cannot resume them.
  backoffLimitPerIndex: 0
  template:
    metadata:
      labels: {app: fedab, role: fleet}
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
        - name: fleet
          image: fedab:local
          args:
            - fleet
            - /etc/fedab/experiment/spec.toml
            - --devices=1000
            - --outcome=bought=bernoulli(0.30);bernoulli(0.45)
            - --shard=$(SHARD)/4
            - --processes=1
            - --wait
          env:
            - name: SHARD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
            - {name: FEDAB_SERVER, value: "aggregator:7070"}
            - {name: FEDAB_CA, value: /etc/fedab/device/ca.pem}
            - {name: FEDAB_ENROLMENT_KEY, value: "@/etc/fedab/device/enrolment.key"}
            - {name: FEDAB_PATIENCE, value: "600"}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: credentials, mountPath: /etc/fedab/device, readOnly: true}
            - {name: experiment, mountPath: /etc/fedab/experiment, readOnly: true}
      volumes:
        - name: credentials
          secret: {secretName: fedab-device, defaultMode: 288}  # 0440
        - name: experiment
          configMap: {name: fedab-experiment}
