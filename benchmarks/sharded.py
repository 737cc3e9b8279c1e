"""Train on a file in one process and on two ranks, and compare the peak memory of each process.

Also counts the bytes that a rank hands to the reductions of one training step.
"""

import argparse
import json
import os
import socket
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from isolation import in_fresh_process, peak_gigabytes
from tables import print_table

from cassm_torch import cli
from cassm_torch.data.population import Population
from cassm_torch.training.module import CASSMModule


def write(path: Path, args: argparse.Namespace) -> None:
    Population(args.neurons, args.bins).write(path, args.trials)


def train(arguments: list[str], environment: dict[str, str]) -> tuple[float, float, float]:
    """Peak gigabytes, and the mean number and bytes of a step's reductions."""
    os.environ.update(environment)
    os.dup2(2, 1)
    torch.set_num_threads(1)
    sizes, steps, reduce = [], [], torch.distributed.all_reduce

    def counted(tensor: torch.Tensor, *options: object) -> None:
        sizes.append(tensor.nbytes)
        reduce(tensor, *options)

    torch.distributed.all_reduce = counted
    CASSMModule.on_train_batch_start = lambda *_: sizes.clear()
    CASSMModule.on_train_batch_end = lambda *_: steps.append((len(sizes), sum(sizes)))
    sys.argv = ["cassm-torch", "train", *arguments]
    if cli.main():
        raise RuntimeError("The run failed.")
    return peak_gigabytes(), *torch.tensor(steps, dtype=torch.float64).mean(0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("neurons", 400_000), ("trials", 16), ("bins", 25), ("epochs", 1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    rows = []
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        in_fresh_process(write, path := Path(name, "y.npy"), args)
        common = ["data=array", f"data.path={path}", "data.bin_size=0.02"]
        common += [f"trainer.max_epochs={args.epochs}", "trainer.accelerator=cpu"]
        for world, trainer in ((1, "cpu"), (2, "sharded")):
            folder = Path(name, trainer)
            own = [
                *common,
                f"trainer={trainer}",
                f"trainer.devices={world}",
                f"output_dir={folder}",
            ]
            environments = [meeting | {"LOCAL_RANK": str(rank)} for rank in range(world)]
            jobs = [pool.submit(in_fresh_process, train, own, each) for each in environments]
            results = [job.result() for job in jobs]
            metrics = json.loads((folder / "metrics.json").read_text())
            (folder / "predictions.h5").unlink()
            rows += [(f"{rank + 1} of {world}", *one, metrics) for rank, one in enumerate(results)]
    print_table(
        {
            "Process": process,
            "Peak memory": f"{peak:.2f} GB",
            "Over one process": f"{peak / rows[0][1]:.2f}",
            "Fit": f"{metrics['fit_seconds']:.0f} s",
            "Bits per spike": f"{metrics['co_bps']:.4f}",
            "Reductions in a step": f"{count:.0f}, of {size / 1e3:,.0f} kB in all",
        }
        for process, peak, count, size, metrics in rows
    )


if __name__ == "__main__":
    main()
