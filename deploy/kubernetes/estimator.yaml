apiVersion: v1
kind: Service
metadata:
  name: estimator
spec:
  selector: {app: fedab, role: estimator}
  ports:
    - {name: grpc, port: 7071}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: estimator
spec:
  replicas: 1
  selector:
    matchLabels: {app: fedab, role: estimator}
  template:
    metadata:
      labels: {app: fedab, role: estimator}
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
        - name: estimator
          image: fedab:local
          args: [estimator]
          env:
            - {name: FEDAB_LISTEN, value: "0.0.0.0:7071"}
            - {name: FEDAB_METRICS, value: "0.0.0.0:9090"}
            - {name: FEDAB_TLS_CERT, value: /etc/fedab/estimator/estimator.pem}
            - {name: FEDAB_TLS_KEY, value: /etc/fedab/estimator/estimator.key}
            - {name: FEDAB_ESTIMATOR_TOKEN, value: "@/etc/fedab/estimator/estimator.token"}
          ports:
            - {name: grpc, containerPort: 7071}
            - {name: metrics, containerPort: 9090}
          readinessProbe:
            exec:
              command: [fedab, health, --server, "localhost:7071", --expect-cert, /etc/fedab/estimator/estimator.pem]
            timeoutSeconds: 10
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: credentials, mountPath: /etc/fedab/estimator, readOnly: true}
      volumes:
        - name: credentials
          secret: {secretName: fedab-estimator, defaultMode: 288}  # 0440
