"""A small network that picks a point among each date's allowed decisions."""

import torch
from torch import Tensor
from torch.nn import functional

from torchgal.basis.learned.rule import Learned, inputs
from torchgal.errors import InputError
from torchgal.feasible import Band, Budget, Stop
from torchgal.scenarios import Seen


def _ramp(output: Tensor) -> Tensor:
    """Map to [0, 1] smoothly, yet reach both ends. Past them the gradient leaks, so that a choice can come back."""
    wide = 1.1 * torch.sigmoid(output) - 0.05
    return wide + (wide.clamp(0, 1) - wide).detach()


class NetworkRule(Learned):
    """Two hidden layers read the inputs, the state and the date, and the outputs become an allowed wish.

    ``tensors`` has each date's ``centre`` and ``spread`` of what is read, and the ``layers``. While it is trained,
    ``soft`` is above zero: stopping is smooth, and a band trades that share of the way to its centre, so that a rule
    that never acts still has a gradient. In use both are sharp.
    """

    kind = "network-1"
    soft = 0.0

    def reads(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        """Return what the network reads, (scenarios, ...), before scaling."""
        if isinstance(self.allowed, Budget):
            own = self.allowed.wealth(t, seen, state)[..., None]
            if self.allowed.cost.any():
                own = torch.cat([own, self.allowed.means(t, seen, state)[0]], dim=-1)
        else:
            own = self.allowed.level(state)
        own = own[0].reshape(state.shape[1], -1)
        if isinstance(self.allowed, Band | Stop):  # the best band and the best time to stop do not depend on the state
            own = own[:, :0]
        return torch.cat([inputs(t, seen, self.features).to(own), own], dim=1)

    def output_shape(self, t: int, seen: Seen, state: Tensor) -> tuple[int, ...]:
        if isinstance(self.allowed, Budget):
            return (self.allowed.assets + self.allowed.spend,)
        limits = self.allowed.limits(t, seen, self.allowed.level(state))
        shape = torch.broadcast_shapes(*(limit.shape[2:] if limit.ndim > 1 else limit.shape for limit in limits))
        return (*shape, 2) if isinstance(self.allowed, Band) else tuple(shape)

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        tensors, layers = self.tensors, {key: value.to(state.device) for key, value in self.tensors["layers"].items()}
        x = (
            ((self.reads(t, seen, state) - tensors["centre"][t].to(state)) / tensors["spread"][t].to(state))
            .asinh()
            .float()
        )
        clock = tensors["clock"][t].to(x)
        hidden = functional.silu(torch.addmm(clock @ layers["date"], x, layers["first"]))
        hidden = functional.silu(torch.addmm(layers["bias"], hidden, layers["second"]))
        output = torch.addmm(clock @ layers["offset"], hidden, layers["last"]).to(state)
        return self.choose(t, seen, state, output.reshape(1, -1, *tensors["shape"]))

    def choose(self, t: int, seen: Seen, state: Tensor, output: Tensor) -> Tensor:
        """Return the wish that the network's output stands for."""
        allowed = self.allowed
        if isinstance(allowed, Budget):
            wide = 1.02 * output[..., : allowed.assets].softmax(dim=-1) - 0.02 / max(allowed.assets, 2)
            mix = wide + (wide.clamp(min=0) - wide).detach()
            return torch.cat([mix, _ramp(output[..., allowed.assets :])], dim=-1)
        level = allowed.level(state)
        low, high = allowed.limits(t, seen, level)
        if isinstance(allowed, Band):
            centre = low + (high - low) * torch.sigmoid(output[..., 0])
            half = (high - low) * functional.softplus(output[..., 1] - 3)
            return torch.lerp(torch.minimum(torch.maximum(level, centre - half), centre + half), centre, self.soft)
        if not (high - low).isfinite().all():
            raise InputError(
                f"learned rules need finite limits, but one is infinite at date {t}; state a wide finite one"
            )
        if isinstance(allowed, Stop):
            return high * (torch.sigmoid(output - 2) if self.soft else output > 2)
        return low + (high - low) * _ramp(output)
