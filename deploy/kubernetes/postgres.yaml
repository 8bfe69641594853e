# One instance with no standby and no backups. For real use, use your own.
# A trustee applies this file too, in its own namespace and with its own Secret.
apiVersion: v1
kind: ConfigMap
metadata:
  name: fedab-postgres
data:
  pg_hba.conf: |
    # No rule admits a TCP connection without TLS. The image sets itself up through the local socket.
    local   all all     scram-sha-256
    hostssl all all all scram-sha-256
---
apiVersion: v1
kind: Service
metadata:
  name: postgres
spec:
  clusterIP: None
  selector: {app: fedab, role: postgres}
  ports:
    - {name: postgres, port: 5432}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: postgres
spec:
  serviceName: postgres
  replicas: 1
  selector:
    matchLabels: {app: fedab, role: postgres}
  template:
    metadata:
      labels: {app: fedab, role: postgres}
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
      containers:
        - name: postgres
          image: postgres:15-bookworm
          args:
            - postgres
            - --ssl=on
            - --ssl_cert_file=/etc/fedab/postgres/postgres.pem
            - --ssl_key_file=/etc/fedab/postgres/postgres.key
            - --hba_file=/etc/fedab/config/pg_hba.conf
          env:
            - {name: POSTGRES_USER, value: fedab}
            - {name: POSTGRES_DB, value: fedab}
            - {name: POSTGRES_PASSWORD_FILE, value: /etc/fedab/postgres/postgres.password}
            # PostgreSQL must own its folder, and the volume's root belongs to root.
            - {name: PGDATA, value: /var/lib/postgresql/data/pgdata}
          ports:
            - {name: postgres, containerPort: 5432}
          readinessProbe:
            exec:
              command: [pg_isready, --host=localhost, --username=fedab]
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: credentials, mountPath: /etc/fedab/postgres, readOnly: true}
            - {name: config, mountPath: /etc/fedab/config, readOnly: true}
            - {name: data, mountPath: /var/lib/postgresql/data}
            - {name: socket, mountPath: /var/run/postgresql}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: credentials
          secret: {secretName: fedab-postgres, defaultMode: 288}  # 0440
        - name: config
          configMap: {name: fedab-postgres}
        - {name: socket, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
