#!/bin/bash
# One fit on several Slurm nodes: sbatch scripts/slurm.sh. It has not been run on a real cluster.
# The batch script runs on the first node, which becomes Ray's head. Slurm stops Ray when the job ends.
# For GPUs, add "#SBATCH --gpus-per-node=N" below, and --num-gpus=N to `share`.
#SBATCH --nodes=4 --ntasks-per-node=1 --cpus-per-task=16 --mem=32G --requeue
set -eu

# The job's own token. It travels in the environment, since other users can read a command line.
RAY_AUTH_TOKEN=$(openssl rand -hex 32)
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN
address=$(hostname):6379
share=(--num-cpus="$SLURM_CPUS_PER_TASK" --memory=$((24 * 10**9)) --object-store-memory=$((4 * 10**9)))

ray start --head --port=6379 --disable-usage-stats "${share[@]}"
others=$((SLURM_JOB_NUM_NODES - 1))
if ((others)); then
    # Since Slurm 22.05, srun may not inherit --cpus-per-task from the job.
    srun --nodes=$others --ntasks=$others --exclude="$SLURMD_NODENAME" --export=ALL \
        --cpus-per-task="$SLURM_CPUS_PER_TASK" ray start --address="$address" "${share[@]}" --block &
fi

# A fit is cut for the nodes that are there when it starts.
python - "$address" "$SLURM_JOB_NUM_NODES" "${JOIN_SECONDS:-300}" <<'END'
import sys
import time

import ray

address, wanted, seconds = sys.argv[1], int(sys.argv[2]), float(sys.argv[3])
ray.init(address)
deadline = time.monotonic() + seconds
while (joined := sum(node["Alive"] for node in ray.nodes())) < wanted:
    if time.monotonic() > deadline:
        sys.exit(f"Only {joined} of {wanted} nodes joined Ray. See srun's messages, or raise JOIN_SECONDS.")
    time.sleep(1)
END

qdagx fit y.csv --covariates x.csv --out results --cluster "$address"
