# For the trustee's operator, in a namespace of its own with ../postgres.yaml.
apiVersion: v1
kind: Service
metadata:
  name: trustee
spec:
  selector: {app: fedab, role: trustee}
  ports:
    - {name: grpc, port: 7072}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: trustee
spec:
  serviceName: trustee
  # A second pod would have no key. docs/operators/deployment.md says how to share the first one's.
  replicas: 1
  selector:
    matchLabels: {app: fedab, role: trustee}
  template:
    metadata:
      labels: {app: fedab, role: trustee}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # Makes the key once, and after that checks that the database still knows it.
        - name: key
          image: fedab:local
          args: [trustee-key]
          env:
            - &key {name: FEDAB_KEY, value: /var/lib/fedab-trustee/trustee.secret}
            - &database
              name: FEDAB_DATABASE
              value: postgresql://fedab@postgres:5432/fedab?sslmode=verify-full&sslrootcert=/etc/fedab/trustee/ca.pem
            - &password
              name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: fedab-postgres, key: postgres.password}
            - {name: FEDAB_PATIENCE, value: "600"}
          securityContext: &locked-down
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: credentials, mountPath: /etc/fedab/trustee, readOnly: true}
            - {name: custody, mountPath: /var/lib/fedab-trustee}
      containers:
        - name: trustee
          image: fedab:local
          args: [trustee]
          env:
            - *key
            - *database
            - *password
            - {name: FEDAB_MARK, value: /var/lib/fedab-trustee/mark}
            - {name: FEDAB_LISTEN, value: "0.0.0.0:7072"}
            - {name: FEDAB_METRICS, value: "0.0.0.0:9090"}
            - {name: FEDAB_TLS_CERT, value: /etc/fedab/trustee/trustee.pem}
            - {name: FEDAB_TLS_KEY, value: /etc/fedab/trustee/trustee.key}
            - {name: FEDAB_TRUSTEE_TOKEN, value: "@/etc/fedab/trustee/trustee.token"}
          ports:
            - {name: grpc, containerPort: 7072}
            - {name: metrics, containerPort: 9090}
          readinessProbe:
            exec:
              command: [fedab, health, --server, "localhost:7072", --expect-cert, /etc/fedab/trustee/trustee.pem]
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 512Mi}
          securityContext: *locked-down
          volumeMounts: *mounts
      volumes:
        - name: credentials
          secret: {secretName: fedab-trustee, defaultMode: 288}  # 0440
  volumeClaimTemplates:
    # The key and the mark. Never restore this volume together with the database's.
    - metadata:
        name: custody
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
