# Only the trustee reaches its database.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fedab-trustee-back
spec:
  podSelector:
    matchLabels: {app: fedab, role: postgres}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: fedab, role: trustee}
      ports:
        - {port: 5432}
