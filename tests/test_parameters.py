import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from cassm_torch import CASSM, InputError, Recording
from tests.commands.test_report import waves

Y = waves(3, n_neurons=12)


def test_an_assigned_setting_is_checked_and_used():
    model = CASSM(max_epochs=0, traces="off")
    model.n_actions = 2
    assert model.fit_transform(Y, 0.05).shape == (20, 40, 2)
    with pytest.raises(InputError, match="n_actions"):
        model.n_actions = 0
    with pytest.raises(InputError, match="no setting n_latents"):
        model.set_params(n_latents=3)
    assert model.get_params()["n_actions"] == model.n_actions == 2
    assert pickle.loads(pickle.dumps(model)).get_params() == model.get_params()


def test_a_clone_has_the_settings_and_no_fit():
    model = CASSM(3, max_epochs=0, traces="off").fit(Y, 0.05)
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(InputError, match="isn't fitted"):
        clone(model).transform(Y)


@pytest.mark.parametrize("recording", [False, True])
def test_a_grid_search_finds_that_three_modes_need_three_actions(recording):
    search = GridSearchCV(
        CASSM(max_epochs=2, traces="off"), {"n_actions": [1, 3]}, cv=2, error_score="raise"
    )
    if recording:
        search.fit(Recording(Y, 0.05, conditions=np.arange(20) % 2))
    else:
        search.fit(Y, bin_size=0.05)
    assert search.best_params_ == {"n_actions": 3}
