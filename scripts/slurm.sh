#!/bin/bash
# One fit on several Slurm nodes: sbatch scripts/slurm.sh. It has not been run on a real cluster.
# The batch script runs on the first node, which becomes Ray's head.
# For GPUs, add "#SBATCH --gpus-per-node=N" below, and --num-gpus=N to `share`.
#SBATCH --nodes=4 --ntasks-per-node=1 --cpus-per-task=16 --mem=32G --requeue

export RAY_AUTH_MODE=token RAY_AUTH_TOKEN=$(openssl rand -hex 32)
head=$(hostname)
share="--num-cpus=$SLURM_CPUS_PER_TASK --memory=$((24 * 10**9)) --object-store-memory=$((4 * 10**9))"

ray start --head --port=6379 --disable-usage-stats $share
others=$((SLURM_JOB_NUM_NODES - 1))
srun --nodes=$others --ntasks=$others --exclude="$head" ray start --address="$head:6379" $share --block &

# A fit is cut for the nodes that are there when it starts.
python -c "
import ray, time
ray.init('$head:6379')
while len(ray.nodes()) < $SLURM_JOB_NUM_NODES: time.sleep(1)"

qdagx fit y.csv --covariates x.csv --out results --cluster "$head:6379"
