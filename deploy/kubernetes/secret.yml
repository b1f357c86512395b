# These are templates. Keep the filled-in copy out of version control.
apiVersion: v1
kind: Secret
metadata:
  name: stream-ws-kafka
stringData:
  kafka.properties: |
    security.protocol=SASL_SSL
    sasl.mechanism=SCRAM-SHA-512
    sasl.username=stream-ws
    sasl.password=CHANGE-ME
---
apiVersion: v1
kind: Secret
metadata:
  name: stream-ws-gateway
stringData:
  # The gateway does not start while this is empty. To make a token, run
  # python3 -c 'import secrets; print(secrets.token_urlsafe())'
  token: ""
