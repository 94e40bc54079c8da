# For KubeRay 1.5.1 or newer. It has NEVER BEEN LAUNCHED; docs/clusters.md says how it was checked, and what to fill in.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sbto-doors
spec:
  # A retry gets a new cluster, and --resume goes on from the newest checkpoint.
  entrypoint: sbto train doors --out /mnt/runs/doors --resume --set sampler.chunks=16
  backoffLimit: 3
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      # The driver and the learner run here, and no worker.
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          containers:
            - name: head
              image: YOUR_IMAGE
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts:
                - {name: runs, mountPath: /mnt/runs}
          volumes:
            - name: runs
              persistentVolumeClaim: {claimName: your-shared-claim}
    workerGroupSpecs:
      - groupName: cpu
        replicas: 0
        minReplicas: 0
        maxReplicas: 64
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: YOUR_IMAGE
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
                # The runs of a sweep write from here.
                volumeMounts:
                  - {name: runs, mountPath: /mnt/runs}
            volumes:
              - name: runs
                persistentVolumeClaim: {claimName: your-shared-claim}
