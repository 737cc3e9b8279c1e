"""What a user chooses about a model, and the sizes that the data add to it."""

from dataclasses import dataclass

from cassm_torch.choices import require_choice, require_flag, require_integer, require_number
from cassm_torch.errors import InputError

MATERN_ORDERS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
PRIORS = ("auto", "loadings", "kernel", "features", "loadings+kernel", "loadings+features")


@dataclass(frozen=True)
class ModelSettings:
    """The arguments of `CASSM` that shape the model; that class describes them."""

    n_actions: int = 20
    likelihood: str = "auto"
    prior: str = "auto"
    policy: str = "auto"
    temporal_kernel: str = "auto"
    spatial_kernel: str = "matern32"
    n_coordinates: int = 8
    n_timescales: int = 1
    trial_locked: bool = True
    n_patterns: int = 8
    n_features: int = 128
    local_field: bool = True
    noise: str = "diagonal"
    smoothing: float | str = 0.0
    dtype: str = "auto"
    traces: str | None = None

    def __post_init__(self) -> None:
        require_integer("n_actions", self.n_actions, least=1)
        require_choice("prior", self.prior, PRIORS)
        require_integer("n_features", self.n_features, least=1)
        require_flag("local_field", self.local_field)
        require_choice(
            "policy", self.policy, ("auto", "loadings", "block", "dense", "random", "identity")
        )
        require_choice(
            "temporal_kernel",
            self.temporal_kernel,
            ("auto", *MATERN_ORDERS, "oscillation", "slow+fast"),
        )
        require_integer("n_timescales", self.n_timescales, least=1)
        require_integer("n_patterns", self.n_patterns, least=0)
        require_flag("trial_locked", self.trial_locked)
        require_choice("spatial_kernel", self.spatial_kernel, (*MATERN_ORDERS, "rbf"))
        require_integer("n_coordinates", self.n_coordinates, least=1)
        require_choice("noise", self.noise, ("diagonal", "block"))
        if self.traces is not None:
            require_choice("traces", self.traces, ("off", "linear", "networks"))
        require_choice("dtype", self.dtype, ("auto", "float32", "float64"))
        if isinstance(self.smoothing, str):
            require_choice("smoothing, unless it is in seconds,", self.smoothing, ("learned",))
        else:
            require_number("smoothing", self.smoothing, allow_zero=True)
        if self.policy == "loadings" and self.prior not in ("auto", "loadings"):
            raise InputError(
                f'policy="loadings" suits free loadings alone, not prior="{self.prior}". '
                'Use policy="dense" or policy="block".'
            )


@dataclass(frozen=True)
class Sizes:
    """What the training data fix. With the settings, it gives the shape of every tensor."""

    bin_size: float
    n_neurons: int
    n_given_coordinates: int = 0  # of locations and labels; with none, coordinates are learned
    n_noise_blocks: int = 0
    noise_block_size: int = 0
    trained_bins: int = 1  # the length of the longest training trial
    n_time_functions: int = 0
    conditions: tuple[str, ...] = ()
    n_inputs: int = 0
    n_patterns: int = 0
    n_local_dimensions: int = 0  # of the local field, if there is one
    n_modes: int = 0  # where sessions share them; otherwise `n_actions`, or the neurons if fewer
    duplicates: tuple[tuple[int, ...], ...] = ()  # groups of units with the same spikes
    # Windows in a training step. A run of format 1 has 0: its batches are as large as was asked,
    # and only its validation loss tells when to stop.
    step_windows: int = 0
    sites: str = "joint"  # as format 1 smooths counts and scattered gaps; new fits have "separate"
    masking: float = 1.0  # scales the share of the neurons that a network's training hides
    exposure: float = 1.0  # how often a network takes each window of a step, on average
