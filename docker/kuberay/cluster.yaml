# This needs the KubeRay operator 1.6 or later, for authOptions.secretName.
# Push the image, put its name in this file and in dashboard.yaml, and then:
#   kubectl create secret generic d2p2-tokens \
#     --from-literal=auth_token="$RAY_AUTH_TOKEN" --from-literal=dashboard_token="$D2P2_TOKEN"
#   kubectl apply -f docker/kuberay
# The settings that keep Ray from contacting anything outside are in the image.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: d2p2
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
    secretName: d2p2-tokens
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 120
    securityContext: &unprivileged
      allowPrivilegeEscalation: false
      capabilities: {drop: [ALL]}

  headGroupSpec:
    rayStartParams:
      # The head runs drivers, and no trials.
      num-cpus: "0"
      num-gpus: "0"
      # Without it, Ray looks up its route to a public address to learn its own.
      node-ip-address: $POD_IP
    template:
      spec:
        securityContext: &user
          runAsNonRoot: true
          runAsUser: 1000
          runAsGroup: 1000
          # Many shared volumes, NFS among them, ignore this. The head's first container checks.
          fsGroup: 1000
          fsGroupChangePolicy: OnRootMismatch
          seccompProfile: {type: RuntimeDefault}
        initContainers:
          - name: check-volume
            image: &image d2p2-tune:cuda
            securityContext: *unprivileged
            terminationMessagePolicy: FallbackToLogsOnError
            command:
              - sh
              - -c
              - >-
                mkdir -p /sweeps/.cache && test -w /sweeps/.cache || {
                echo "User 1000 cannot write to the volume, which ignores fsGroup. Give it to 1000:1000 on the
                storage server, or in its storage class."; exit 1; }
            volumeMounts: &mounts
              - {name: sweeps, mountPath: /sweeps}
        containers:
          - name: head
            image: *image
            securityContext: *unprivileged
            env: &env
              - name: POD_IP
                valueFrom: {fieldRef: {fieldPath: status.podIP}}
              # So that features are computed, and a pretrained model is downloaded, once for all pods.
              - {name: D2P2_CACHE, value: /sweeps/.cache/d2p2}
              - {name: HF_HOME, value: /sweeps/.cache/huggingface}
            ports:
              - {name: gcs-server, containerPort: 6379}
              - {name: dashboard, containerPort: 8265}
            resources:
              requests: {cpu: "2", memory: 8Gi}
              limits: {cpu: "2", memory: 8Gi}
            volumeMounts: *mounts
        volumes: &volumes
          - name: sweeps
            persistentVolumeClaim: {claimName: d2p2-sweeps}

  workerGroupSpecs:
    - groupName: gpu
      replicas: 0
      minReplicas: 0
      maxReplicas: 8
      rayStartParams:
        node-ip-address: $POD_IP
      template:
        spec:
          securityContext: *user
          tolerations:
            - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
          containers:
            - name: worker
              image: *image
              securityContext: *unprivileged
              env: *env
              # Four trials share the GPU, with a CPU each.
              resources:
                requests: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
                limits: {cpu: "4", memory: 16Gi, nvidia.com/gpu: "1"}
              volumeMounts: *mounts
          volumes: *volumes
