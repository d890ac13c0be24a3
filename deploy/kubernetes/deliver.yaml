# Sends warnings on, once you name the receiver and set `replicas` to 1. See docs/deliver.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: posl-deliver
spec:
  replicas: 0
  # A rolling update would add a pod for a moment, which PoslWorkerDown would then miss for an hour.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: posl, app.kubernetes.io/component: deliver}
  template:
    metadata:
      labels: {app.kubernetes.io/name: posl, app.kubernetes.io/component: deliver}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: deliver
          image: posl:0.1.0
          args:
            - deliver
            - --hl7=$(POSL_HL7_RECEIVER)
            - --config=/etc/posl/settings.toml
            - --metrics-host=0.0.0.0
            - --metrics-port=9464
            - --log-format=json
          env:
            - {name: POSL_HL7_RECEIVER, value: ""}  # HOST:PORT
          envFrom:
            - configMapRef: {name: posl-environment}
            - secretRef: {name: posl-kafka, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 24
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 15
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
            - {name: settings, mountPath: /etc/posl, readOnly: true}
      volumes:
        - {name: data, emptyDir: {}}
        - {name: scratch, emptyDir: {}}
        - {name: settings, configMap: {name: posl-settings}}
