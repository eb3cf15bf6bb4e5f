#!/bin/sh
# A study as a plain job array, with no Dask:
#     job=$(sbatch --parsable slurm-array.sh slurm.toml results)
#     sbatch --dependency=afterok:$job --wrap "batchjax merge results"
#SBATCH --array=1-3
#SBATCH --mem=2G
#SBATCH --time=00:30:00
exec batchjax study "$1" --out "$2" --workers 0 \
    --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
