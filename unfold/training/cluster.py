"""Which processes belong to a training, whatever a batch system has put in the environment."""

import os

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only

from unfold.errors import InputError, warn
from unfold.training.settings import TrainerSettings


def join(settings: TrainerSettings) -> ClusterEnvironment | None:
    """SLURM's tasks, if they match the settings, and else processes of our own. Sets the rank."""
    wanted, variables = settings.devices * settings.num_nodes, os.environ
    if "SLURM_NTASKS" not in variables and "SLURM_PROCID" not in variables and wanted > 1:
        return None  # Lightning's own processes, or torchrun's
    tasks, started = (int(variables.get(x, 1)) for x in ("SLURM_NTASKS", "SLURM_STEP_NUM_TASKS"))
    rank = int(variables.get("RANK", variables.get("LOCAL_RANK", 0))) if wanted > 1 else 0
    environment: ClusterEnvironment | None = LightningEnvironment()
    if tasks == wanted > 1:
        # A requeued job resumes from model.ckpt, and needs no checkpoint of Lightning's.
        environment = SLURMEnvironment(auto_requeue=False)
        rank = int(variables.get("SLURM_PROCID", 0))
    elif "TORCHELASTIC_RUN_ID" in variables and wanted > 1:
        return None
    elif settings.num_nodes > 1 or (started > 1 and wanted > 1):
        raise InputError(
            f"SLURM has {tasks} tasks, but trainer.devices x trainer.num_nodes is {wanted}. "
            "Ask for one task for each process."
        )
    elif started > 1:
        warn(f"srun started {started} tasks, and each trains alone. Set trainer.devices.")
    rank_zero_only.rank = rank  # type: ignore[attr-defined]
    return environment
