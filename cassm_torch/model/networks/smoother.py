"""A linear smoother with a timescale for each channel."""

import torch
from jaxtyping import Float
from scipy.fft import next_fast_len
from torch import Tensor, nn

# Parameters are stored divided by this, so that they move faster than weights at one step size.
PACE = 4.0


class Smoother(nn.Module):
    """Weights fall as exp(-|lag| / timescale), and a learned fast part passes unsmoothed.

    Away from a trial's ends that is the Kalman smoother of a Matérn-1/2 process plus white signal.
    Lost bins and padding count for nothing, so a trial's result doesn't depend on its batch.
    """

    def __init__(self, n_channels: int, log_timescales: tuple[float, float], fast: float) -> None:
        """The channels start with timescales, in bins, that span `log_timescales`."""
        super().__init__()
        self.log_timescale = nn.Parameter(torch.linspace(*log_timescales, n_channels) / PACE)
        self.logit_fast = nn.Parameter(torch.full((n_channels,), fast).logit() / PACE)

    def forward(
        self,
        signal: Float[Tensor, "trial time channel"],
        observed: Float[Tensor, "trial time 1"] | None,
    ) -> Float[Tensor, "trial time channel"]:
        n_bins = signal.shape[1]
        size = next_fast_len(2 * n_bins - 1, real=True)
        steps = torch.arange(size, device=signal.device)
        rate = torch.exp(-PACE * self.log_timescale)[:, None]
        fast = torch.sigmoid(PACE * self.logit_fast)[:, None]
        # Beyond 40 timescales the weights would be subnormal numbers, which are slow.
        decay = (torch.minimum(steps, size - steps) * rate).clamp(max=40).neg().exp()
        peak = (1 - fast) * torch.tanh(rate / 2)
        spectrum = torch.addcmul(fast, peak, torch.fft.rfft(decay).real)
        energy = peak.square() / torch.tanh(rate) + fast * (fast + 2 * peak)

        def convolve(values: Tensor, gain: Tensor) -> Tensor:
            return torch.fft.irfft(torch.fft.rfft(values.mT, size) * gain, size)[..., :n_bins]

        with torch.no_grad():
            present = signal.new_ones(1, n_bins, 1) if observed is None else observed
            # Near an end or a gap, make up for the weight that falls outside.
            refill = (convolve(present, spectrum).clamp(min=0) + 0.01).reciprocal()
        signal = signal if observed is None else signal * observed
        # Half way to unit gain for noise, so that slow channels don't start out silent.
        return (convolve(signal, spectrum * energy**-0.25) * refill).mT
