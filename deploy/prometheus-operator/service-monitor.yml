# For a cluster that runs the Prometheus Operator. Apply it in the workers' namespace, with whatever label your
# Prometheus selects monitors by. It scrapes every worker under the job name "stream-ws", which the alerts expect.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: stream-ws
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: stream-ws
  endpoints:
    - port: metrics
      interval: 15s
