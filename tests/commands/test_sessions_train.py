import json
import signal
from pathlib import Path

import h5py
import numpy as np

from tests.commands import victims
from tests.commands.test_resume import STEP, load

RUN = (
    *("data=file", "data.path=[m 1/day.npy,m2/day.npy]", "data.bin_size=0.02", "model.n_actions=2"),
    *("trainer.max_epochs=3", "trainer.checkpoint_seconds=0", "report=false"),
)


def test_several_files_are_scored_each_resume_and_predict_by_name(cli, tmp_path):
    for index, folder in enumerate(("m 1", "m2")):
        Path(folder).mkdir()
        np.save(f"{folder}/day.npy", np.random.default_rng(index).poisson(1, (12, 10, 5 + index)))
    assert victims.train(tmp_path, (*RUN, "output_dir=alone"))[0] == 0
    victims.train(
        tmp_path, (*RUN, "output_dir=run"), victims.signalled_in, STEP, 11, signal.SIGKILL
    )
    assert "after 1 epochs" in victims.train(tmp_path, (*RUN, "output_dir=run"))[1]
    assert load("run/model.pt")["history"] == load("alone/model.pt")["history"]
    assert {"m 1_day/co_bps", "m2_day/co_bps"} <= set(
        json.loads(Path("run/metrics.json").read_text())
    )

    command = (
        "predict",
        "model=run/model.pt",
        "data=file",
        "data.path=m2/day.npy",
        "output=new.h5",
    )
    status, message = cli(*command)
    assert status == 2 and "'m 1_day', 'm2_day'" in message
    assert cli(*command, "session=m2_day")[0] == 0
    with h5py.File("new.h5") as found, h5py.File("run/sessions/m2_day/predictions.h5") as expected:
        np.testing.assert_array_equal(found["mean"], expected["mean"])
