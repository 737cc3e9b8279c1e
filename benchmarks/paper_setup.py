"""What the reruns of the CASSM paper share: its settings, the command line and the figures."""

import argparse
from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from omegaconf import OmegaConf

from cassm_torch import CASSM

# Okabe and Ito's colours, which stay apart under colour blindness. Markers repeat the difference.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")
MARKERS = ("o", "s", "^", "D")

_YAML = (files("cassm_torch.conf") / "model" / "paper.yaml").read_text(encoding="utf-8")
CONFIG = {str(k): v for k, v in OmegaConf.create(_YAML).items() if k != "defaults"}
# The paper's simulations have no offsets, and take the learning rate of its Table H.1.
_PAPER = CONFIG | {"trial_locked": False, "learning_rate": 0.005, "patience": 5}

DEFAULTS, PAPER, EXACT = "Free loadings", "Paper's settings", "Exact Kalman"
METHODS: dict[str, dict[str, Any]] = {
    DEFAULTS: {"likelihood": "anscombe"},
    PAPER: _PAPER,
    # For Lorenz data, section H.2.2 gives every method three factors.
    "Paper's, 3 actions": _PAPER | {"n_actions": 3},
    EXACT: _PAPER | {"policy": "identity", "learning_rate": 0.001},  # Table H.1
}


def build(method: str, **changes: Any) -> CASSM:
    return CASSM(**METHODS[method] | changes)


def affordable(n_neurons: int, most_exact: int) -> list[str]:
    """The methods to run: the exact filter's cost is cubic in neurons."""
    return [method for method in METHODS if method != EXACT or n_neurons <= most_exact]


def style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index], "marker": MARKERS[index], "markersize": 5}


def main(
    name: str, about: str | None, sizes: Mapping[str, Any], run: Callable[[Any], Figure]
) -> None:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--size", choices=list(sizes), default="small")
    parser.add_argument("--figure", type=Path, help="where to write it (default: docs/figures)")
    args = parser.parse_args()
    path = args.figure or Path(__file__).parents[1] / f"docs/figures/paper_{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    run(sizes[args.size]).savefig(path, dpi=90)
    print(f"\nWrote {path}")
