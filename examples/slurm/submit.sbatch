#!/bin/bash
#SBATCH --job-name=xmed
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=02:00:00

# From the checkout, with xmed's environment active:
#   sbatch examples/slurm/submit.sbatch 'labs/*.parquet' /scratch/$USER/study --jobs 4 --cores 8
# This job holds the client and the scheduler, and asks for the workers' jobs. If it runs out
# of time, submit the same line again: it goes on from the checkpoint.
exec python examples/slurm/run.py "$@"
