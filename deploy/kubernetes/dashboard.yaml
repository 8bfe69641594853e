apiVersion: v1
kind: Service
metadata:
  name: dashboard
spec:
  selector: {app: fedab, role: dashboard}
  ports:
    - {name: https, port: 7090}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dashboard
spec:
  replicas: 1
  selector:
    matchLabels: {app: fedab, role: dashboard}
  template:
    metadata:
      labels: {app: fedab, role: dashboard}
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
        - name: dashboard
          image: fedab:local
          args: [dashboard]
          env:
            - {name: FEDAB_LISTEN, value: "0.0.0.0:7090"}
            - {name: FEDAB_TLS_CERT, value: /etc/fedab/dashboard/dashboard.pem}
            - {name: FEDAB_TLS_KEY, value: /etc/fedab/dashboard/dashboard.key}
            - {name: FEDAB_DASHBOARD_PASSWORD, value: "@/etc/fedab/dashboard/dashboard.password"}
            - {name: FEDAB_SERVER, value: "aggregator:7070"}
            - {name: FEDAB_CA, value: /etc/fedab/dashboard/ca.pem}
            - {name: FEDAB_READER_TOKEN, value: "@/etc/fedab/dashboard/reader.token"}
          ports:
            - {name: https, containerPort: 7090}
          readinessProbe:
            tcpSocket: {port: https}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: credentials, mountPath: /etc/fedab/dashboard, readOnly: true}
      volumes:
        - name: credentials
          secret: {secretName: fedab-dashboard, defaultMode: 288}  # 0440
