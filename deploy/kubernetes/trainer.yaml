# The trainer keeps nothing: it samples the observations again at each start.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: posl-trainer
spec:
  replicas: 1
  # A rolling update would add a pod for a moment, which PoslWorkerDown would then miss for an hour.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: posl, app.kubernetes.io/component: trainer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: posl, app.kubernetes.io/component: trainer}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: kernels  # The volume hides those that the image has compiled.
          image: posl:0.1.0
          command: [cp, -r, /data/kernels, /volume/]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /volume}
      containers:
        - name: trainer
          image: posl:0.1.0
          args:
            - worker
            - --roles=trainer
            - --model=starter
            - --config=/etc/posl/settings.toml
            - --metrics-host=0.0.0.0
            - --metrics-port=9464
            - --log-format=json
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
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 4Gi}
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
