"""Turn the trainer's settings into the options of Lightning's `Trainer`."""

from collections.abc import Mapping
from typing import Any

from lightning_fabric.plugins.environments import LightningEnvironment, SLURMEnvironment

from cassm_torch.errors import InputError
from cassm_torch.gpus import gpu_is_usable


def is_distributed(settings: Mapping[str, Any]) -> bool:
    devices = settings.get("devices", 1)
    return (
        (len(devices) if isinstance(devices, list) else devices) != 1
        or settings.get("num_nodes", 1) != 1
        or settings.get("strategy", "auto") != "auto"
    )


def trainer_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(settings)
    if str(precision := options.get("precision", "32-true")) not in ("32", "32-true"):
        raise InputError(
            f"trainer.precision is {precision!r}, and the filter needs 32-true. "
            "For double precision, set model.dtype=float64."
        )
    # Lightning's "auto" and "gpu" may take Apple's MPS, which has no float64.
    accelerator = options.get("accelerator", "auto")
    if accelerator not in ("auto", "cpu", "gpu", "cuda"):
        raise InputError(f"trainer.accelerator is {accelerator!r}. Use auto, cpu or cuda.")
    has_gpu = accelerator != "cpu" and gpu_is_usable(required=accelerator != "auto")
    if accelerator in ("gpu", "cuda") and not has_gpu:
        raise InputError("PyTorch finds no CUDA GPU. Set trainer.accelerator=cpu.")
    options["accelerator"] = "cuda" if has_gpu else "cpu"
    if not is_distributed(settings):
        return {**options, "plugins": [LightningEnvironment()]}
    if options.get("strategy", "auto") in ("auto", "ddp"):
        # Which parameters a step uses depends on the model and on the gaps in the batch.
        options["strategy"] = "ddp_find_unused_parameters_true"
    elif options["strategy"] not in ("ddp_find_unused_parameters_true", "sharded"):
        raise InputError(f"trainer.strategy is {options['strategy']!r}. Use auto, ddp or sharded.")
    if SLURMEnvironment.detect():
        # Lightning's own requeueing saves in the middle of a step, which doesn't resume exactly.
        options["plugins"] = [SLURMEnvironment(auto_requeue=False)]
    return options
