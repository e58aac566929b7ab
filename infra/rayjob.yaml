# The paper sweep on KubeRay, from the image of infra/Dockerfile.
# Set the image, the bucket and the MLflow address, and create the secret `bfray-s3` with
# AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Only the head needs it.
# The MLflow server must know the name that it is called by: `--allowed-hosts mlflow:5000`.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: bfray-paper
spec:
  entrypoint: bfray run /opt/bfray/sweeps/paper.toml --out s3://my-bucket/paper
  runtimeEnvYAML: |
    env_vars:
      MLFLOW_TRACKING_URI: http://mlflow:5000
  backoffLimit: 2 # a new attempt resumes from the bucket
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the head is for the driver
      template:
        spec:
          containers:
            - name: ray-head
              image: bfray:0.4.0
              envFrom:
                - secretRef:
                    name: bfray-s3
              resources:
                requests: { cpu: "2", memory: 4Gi }
                limits: { cpu: "2", memory: 4Gi }
    workerGroupSpecs:
      - groupName: simulations
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: bfray:0.4.0
                resources:
                  requests: { cpu: "8", memory: 8Gi }
                  limits: { cpu: "8", memory: 8Gi }
