apiVersion: v1
kind: Service
metadata:
  name: aggregator
spec:
  selector: {app: fedab, role: aggregator}
  ports:
    - {name: grpc, port: 7070}
    - {name: https, port: 7080, appProtocol: https}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: aggregator
spec:
  replicas: 2
  # A new release migrates the database, which the old replicas then cannot serve.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: fedab, role: aggregator}
  template:
    metadata:
      labels: {app: fedab, role: aggregator}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60  # to drain, and to finish the calls and jobs in hand
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: aggregator
          image: fedab:local
          args: [server]
          env:
            - {name: FEDAB_LISTEN, value: "0.0.0.0:7070"}
            - {name: FEDAB_HTTP, value: "0.0.0.0:7080"}
            - {name: FEDAB_ALLOW_ORIGIN, value: "https://shop.example"}  # your site
            # High enough for the example's fleet of 1,000 devices. Lower them after.
            - {name: FEDAB_SOURCE_ENROLMENTS, value: "1200"}
            - {name: FEDAB_SOURCE_CALLS, value: "60000"}
            - {name: FEDAB_DRAIN_SECONDS, value: "10"}  # until its endpoint is withdrawn
            - {name: FEDAB_METRICS, value: "0.0.0.0:9090"}
            - name: FEDAB_DATABASE
              value: postgresql://fedab@postgres:5432/fedab?sslmode=verify-full&sslrootcert=/etc/fedab/aggregator/ca.pem
            # libpq ignores a password file that a group can read, as it can a mounted Secret.
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: fedab-postgres, key: postgres.password}
            - {name: FEDAB_ESTIMATOR, value: "estimator:7071"}
            - {name: FEDAB_TLS_CERT, value: /etc/fedab/aggregator/aggregator.pem}
            - {name: FEDAB_TLS_KEY, value: /etc/fedab/aggregator/aggregator.key}
            - {name: FEDAB_CA, value: /etc/fedab/aggregator/ca.pem}
            - {name: FEDAB_ANALYST_TOKEN, value: "@/etc/fedab/aggregator/analyst.token"}
            - {name: FEDAB_READER_TOKEN, value: "@/etc/fedab/aggregator/reader.token"}
            - {name: FEDAB_ESTIMATOR_TOKEN, value: "@/etc/fedab/aggregator/estimator.token"}
            - {name: FEDAB_ENROLMENT_KEY, value: "@/etc/fedab/aggregator/enrolment.key"}
          ports:
            - {name: grpc, containerPort: 7070}
            - {name: https, containerPort: 7080}
            - {name: metrics, containerPort: 9090}
          # A command, so that the probe speaks TLS. It also fails while the database is down,
          # which a restart would not cure, so it is not a liveness probe.
          readinessProbe:
            exec:
              command: [fedab, health, --server, "localhost:7070", --expect-cert, /etc/fedab/aggregator/aggregator.pem]
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 768Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: credentials, mountPath: /etc/fedab/aggregator, readOnly: true}
            - {name: trustee, mountPath: /etc/fedab/trustee-client, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: credentials
          secret: {secretName: fedab-aggregator, defaultMode: 288}  # 0440
        - name: trustee
          secret: {secretName: fedab-trustee-client, defaultMode: 288, optional: true}
        - {name: tmp, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: aggregator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: fedab, role: aggregator}
