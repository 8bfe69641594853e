# Only the aggregator reaches the database and the estimator's service.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fedab-back
spec:
  podSelector:
    matchLabels: {app: fedab}
    matchExpressions:
      - {key: role, operator: In, values: [postgres, estimator]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: fedab, role: aggregator}
      ports:
        - {port: 5432}
        - {port: 7071}
    - ports:
        - {port: 9090}
