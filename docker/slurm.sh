#!/usr/bin/env bash
# One sweep on the nodes of a Slurm job. The arguments are those of `d2p2 run`:
#   sbatch --nodes 4 docker/slurm.sh sweep.yaml --out runs/a
# Submit it with d2p2 on your PATH, from a folder that all nodes share.
#SBATCH --job-name=d2p2
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --gpus-per-node=1
#SBATCH --mem=16G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
# shellcheck disable=SC2329 # traps call these functions
set -euo pipefail

if [ $# -eq 0 ]; then
    echo "Name a sweep: sbatch slurm.sh sweep.yaml --out runs/a" >&2
    exit 2
fi

# A token for this job alone. It travels in the environment, which other users cannot read.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token

# This script runs on the first node, which is the head. Other jobs may share it, so the ports are the job's.
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 5000 * 2))
if [ ${#nodes[@]} -gt 1 ]; then
    # A node's name in Slurm need not be one that the network knows.
    head=$(scontrol show node "${nodes[0]}" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
    host=0.0.0.0 address=${head:-${nodes[0]}}:$port
else
    host=127.0.0.1 address=127.0.0.1:$port
fi
# Short, because Ray's sockets lie below it.
scratch=$(mktemp -d /tmp/d2p2.XXXXXX)
touch "$scratch/head.log"

steps=() driver='' stopped_by=''
stop() {
    stopped_by=$1
    [ -z "$driver" ] || kill -TERM "$driver" 2>/dev/null || true
}
end_nodes() {
    trap '' TERM USR1
    [ ${#steps[@]} -eq 0 ] || kill -TERM "${steps[@]}" 2>/dev/null || true
    wait
    rm -rf "$scratch"
}
trap 'stop time-limit' USR1
trap 'stop slurm' TERM
trap end_nodes EXIT

# On each node: run the command, pass SIGTERM on to it, and then remove Ray's folder there.
# shellcheck disable=SC2016 # the node's shell expands these
tidily='"$@" & trap "kill $!" TERM; while kill -0 $! 2>/dev/null; do wait; done; rm -rf "$0/ray"; rmdir "$0" 2>/dev/null'

# start_nodes COUNT SRUN_OPTION NODE_OPTION...
start_nodes() {
    (
        umask 077 # Ray's logs
        exec srun --nodes="$1" --ntasks="$1" "$2" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
            --export=ALL --kill-on-bad-exit=0 \
            bash -c "$tidily" "$scratch" d2p2 node "${@:3}" --host "$host" --cpus "$SLURM_CPUS_PER_TASK" \
            -- --temp-dir="$scratch/ray" --object-store-memory=1000000000
    ) &
    steps+=($!)
}
start_nodes 1 --nodelist="${nodes[0]}" --head --port "$port" --jobs-port $((port + 1)) 2>"$scratch/head.log"
if [ ${#nodes[@]} -gt 1 ]; then
    start_nodes $((${#nodes[@]} - 1)) --exclude="${nodes[0]}" --address "$address"
fi
until [ -n "$stopped_by" ] || grep -q 'The head is ready' "$scratch/head.log"; do
    if ! kill -0 "${steps[0]}" 2>/dev/null; then
        cat "$scratch/head.log" >&2
        exit 1
    fi
    sleep 0.5 || true
done
cat "$scratch/head.log" >&2

# The same command resumes the sweep, so a requeued job goes on where this one stops.
status=130
if [ -z "$stopped_by" ]; then
    d2p2 run "$@" --address "$address" &
    driver=$!
    # A trapped signal ends `wait` early, while the driver is still saving its work.
    while kill -0 "$driver" 2>/dev/null; do
        wait "$driver" || true
    done
    wait "$driver" && status=0 || status=$?
fi

# After a preemption or a node's failure, Slurm requeues the job itself. At the time limit it does not.
if [ "$stopped_by" = time-limit ] && [ "$status" -ne 0 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
