"""`cassm-torch train`: fit, score, and leave the files of a run."""

from omegaconf import DictConfig

from cassm_torch.runs.signals import requeue_during_start_up


def run(config: DictConfig) -> dict[str, float]:
    # On a shared file system PyTorch can take minutes to load, and SLURM may signal meanwhile.
    requeue_during_start_up()
    from cassm_torch.runs.run import train

    return train(config)
